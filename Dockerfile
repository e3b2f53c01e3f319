FROM python:3.15.2-slim-trixie AS base

# The dependencies as a list of their own, so that a change to the source or the version installs none of them again.
FROM base AS lists
WORKDIR /lists
COPY pyproject.toml .
RUN python -c "import pathlib, tomllib; \
    file = tomllib.loads(pathlib.Path('pyproject.toml').read_text()); \
    extras = file['project']['optional-dependencies']; \
    needed = file['project']['dependencies'] + extras['cluster'] + extras['postgres']; \
    pathlib.Path('run.txt').write_text('\n'.join(needed)); \
    pathlib.Path('build.txt').write_text('\n'.join(file['build-system']['requires']))"

FROM base AS dependencies
WORKDIR /lists
COPY constraints.txt .
COPY --from=lists /lists/run.txt .
RUN python -m venv /opt/chargetwin \
    && /opt/chargetwin/bin/pip install --no-cache-dir --only-binary :all: --constraint constraints.txt --requirement run.txt

FROM dependencies AS package
COPY --from=lists /lists/build.txt .
RUN /opt/chargetwin/bin/pip install --no-cache-dir --only-binary :all: --constraint constraints.txt --requirement build.txt
WORKDIR /source
COPY . .
RUN /opt/chargetwin/bin/pip install --no-cache-dir --no-index --no-deps --no-build-isolation --prefix /package .

FROM base
# /data is where SQLite goes if no other database is given.
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /data --create-home chargetwin
COPY --from=dependencies /opt/chargetwin /opt/chargetwin
COPY --from=package /package /opt/chargetwin
ENV PATH=/opt/chargetwin/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
EXPOSE 8000
ENTRYPOINT ["chargetwin"]
CMD ["serve"]
