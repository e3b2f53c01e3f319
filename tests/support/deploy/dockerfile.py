"""Runs the Dockerfile's instructions without an engine. Each stage is a scratch directory."""

import json
import shutil
import subprocess
from dataclasses import dataclass, field, replace
from pathlib import Path
from string import Template

from tests.support.deploy.sandbox import (
    build_sandbox_command,
    create_base_root,
    get_base_environment,
    get_pip_environment,
)


@dataclass
class Image:
    root: Path
    environment: dict = field(default_factory=get_base_environment)
    directory: str = "/"
    user: str | None = None
    entrypoint: list = field(default_factory=list)
    command: list = field(default_factory=list)

    def resolve_path(self, path):
        return self.root / Path(self.directory, path).relative_to("/")

    def run(self, *command, environment=None):
        arguments = build_sandbox_command(self.root, command, user=self.user, directory=self.directory)
        result = subprocess.run(arguments, env=self.environment | (environment or {}), capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout


def copy_build_context(checkout, output_directory):
    """Copy the files that .dockerignore admits: the last pattern that matches a file or one of its parents decides."""
    patterns = [line for line in (checkout / ".dockerignore").read_text().splitlines() if line and line[0] != "#"]
    for file in filter(Path.is_file, checkout.rglob("*")):
        path = file.relative_to(checkout)
        candidates = [path, *path.parents[:-1]]
        matches = [line for line in patterns if any(part.full_match(line.removeprefix("!")) for part in candidates)]
        if not matches or matches[-1].startswith("!"):
            (output_directory / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, output_directory / path)
    return output_directory


def read_instructions(dockerfile):
    lines = [line for line in dockerfile.read_text().splitlines() if not line.lstrip().startswith("#")]
    return [line.split(maxsplit=1) for line in "\n".join(lines).replace("\\\n", "").splitlines() if line.strip()]


def copy_path(source, target):
    """As COPY does: a directory's contents go into `target`, and so does a file if `target` is a directory."""
    if source.is_dir():
        shutil.copytree(source, target, symlinks=True, dirs_exist_ok=True)
    else:
        shutil.copy(source, target)


def create_stage(parent, root):
    if parent is None:
        return Image(create_base_root(root))
    subprocess.run(["cp", "--archive", parent.root, root], check=True)
    return replace(parent, root=root, environment=dict(parent.environment))


def build_image(checkout, output_directory):
    """Return the last stage. An instruction or a form of it that is not implemented here raises an error."""
    context, stages = copy_build_context(checkout, output_directory / "context"), {}
    for index, (keyword, text) in enumerate(read_instructions(checkout / "Dockerfile")):
        match keyword, text.split():
            case "FROM", [parent, *alias]:
                image = create_stage(stages.get(parent), output_directory / f"stage-{index}")
                stages[alias[-1] if alias else index] = image
            case "WORKDIR", [directory]:
                image.directory = directory
                image.resolve_path(".").mkdir(parents=True, exist_ok=True)
            case "COPY", [source, target]:
                copy_path(context / source, image.resolve_path(target))
            case "COPY", [option, source, target] if option.startswith("--from="):
                copy_path(stages[option.removeprefix("--from=")].resolve_path(source), image.resolve_path(target))
            case "RUN", _:
                image.run("/bin/sh", "-c", text, environment=get_pip_environment())
            case "ENV", assignments:
                pairs = [assignment.split("=", 1) for assignment in assignments]
                image.environment |= {name: Template(value).substitute(image.environment) for name, value in pairs}
            case "USER", [user]:
                image.user = user
            case "ENTRYPOINT", _:
                image.entrypoint = json.loads(text)
            case "CMD", _:
                image.command = json.loads(text)
            case "EXPOSE", _:
                pass
            case _:
                raise NotImplementedError(f"Unsupported Dockerfile instruction: {keyword} {text}")
    return image
