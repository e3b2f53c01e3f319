"""Bundles the web page's styles and scripts with JSON data into one self-contained HTML file."""

import base64
import hashlib
import json
import posixpath
import re
from pathlib import Path

STATIC_DIRECTORY = Path(__file__).parent / "static"

_STYLESHEET_PATTERN = re.compile(r'<link rel="stylesheet" href="static/([^"]+)">')
_LIBRARY_PATTERN = re.compile(r'<script defer src="static/([^"]+)">')
_IMPORT_PATTERN = re.compile(r'\bfrom ?"(\.\.?/[\w./-]+\.m?js)";')


def build_standalone_page(*, entry_module: str, data: bytes, fallback_html: str) -> str:
    """Return an HTML page that runs the module `entry_module` on the JSON `data`.

    `fallback_html` is displayed where scripts do not run.
    """
    index_html = _read_static_file("index.html")
    style = "".join(_read_static_file(name) for name in _STYLESHEET_PATTERN.findall(index_html))
    libraries = [
        _read_static_file(name).partition("//# sourceMappingURL")[0] for name in _LIBRARY_PATTERN.findall(index_html)
    ]
    # Browsers do not import modules from file: URLs, but do import them from data: URLs in an import map.
    import_map = json.dumps({"imports": _collect_modules(f"js/{entry_module}")})
    start_script = f'import "js/{entry_module}";'
    script_hashes = " ".join(_compute_csp_hash(script) for script in (*libraries, import_map, start_script))
    policy = (
        f"default-src 'none'; img-src data:; style-src {_compute_csp_hash(style)}; script-src data: {script_hashes}"
    )
    escaped_data = data.decode().replace("<", "\\u003c")  # so that no text in the data can close its script element
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            "<title>chargetwin report</title>",
            f'<link rel="icon" href="{_build_data_url("image/svg+xml", _read_static_file("icon.svg"))}">',
            f"<style>{style}</style></head>",
            f'<body><div id="app">{fallback_html}</div>',
            f'<script type="application/json" id="data">{escaped_data}</script>',
            *(f"<script>{library}</script>" for library in libraries),
            f'<script type="importmap">{import_map}</script>',
            f'<script type="module">{start_script}</script></body></html>\n',
        ]
    )


def _collect_modules(entry_module: str) -> dict[str, str]:
    """Return the data: URL of `entry_module` and of every module that it imports, by path under `STATIC_DIRECTORY`."""
    urls: dict[str, str] = {}
    pending_paths = [entry_module]
    while pending_paths:
        if (path := pending_paths.pop()) not in urls:
            source = _read_static_file(path).partition("//# sourceMappingURL")[0]
            for specifier in _IMPORT_PATTERN.findall(source):
                pending_paths.append(posixpath.normpath(posixpath.join(posixpath.dirname(path), specifier)))
                source = source.replace(f'"{specifier}"', f'"{pending_paths[-1]}"')
            urls[path] = _build_data_url("text/javascript", source)
    return urls


def _read_static_file(name: str) -> str:
    return (STATIC_DIRECTORY / name).read_text(encoding="utf-8")


def _build_data_url(media_type: str, text: str) -> str:
    return f"data:{media_type};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"


def _compute_csp_hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
