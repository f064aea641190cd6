"""Builds the extension and the command with cargo, and puts the crate into source distributions."""

from __future__ import annotations

import json
import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

LICENCES = ["LICENSE-APACHE", "LICENSE-MIT"]
EXTENSION = "bindings/extension"
# cargo refuses a manifest whose tests and examples are missing.
CRATE = ["Cargo.toml", "README.md", "src", "tests", "benches/core.rs", "examples/*.rs", *LICENCES]
CRATE += [f"{EXTENSION}/{name}" for name in ("Cargo.toml", "Cargo.lock", "src")]


class CargoHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root).resolve()
        crate = here / "crate" if (here / "crate").is_dir() else here.parents[1]
        included = build_data["force_include"]
        if self.target_name == "sdist":
            for path in (path for pattern in CRATE for path in crate.glob(pattern)):
                included[str(path)] = f"crate/{path.relative_to(crate)}"
            return

        built = build(crate / EXTENSION / "Cargo.toml")
        included[str(built["cdylib"])] = f"walfold/{built['cdylib'].name}"
        if version == "editable":
            shutil.copy(built["cdylib"], here / "src" / "walfold")
            included.clear()
        build_data["shared_scripts"][str(built["bin"])] = "walfold"
        build_data["extra_metadata"].update({str(crate / name): name for name in LICENCES})
        # The extension does not link Python, so one wheel serves every version.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")


def build(manifest: Path) -> dict[str, Path]:
    """Returns walfold's files by their kind of target."""
    cargo = shutil.which("cargo")
    if cargo is None:
        raise RuntimeError("building walfold needs Rust 1.95 or later, and `cargo` is not on the PATH")
    command = [cargo, "build", "--release", "--locked", "--manifest-path", str(manifest), "--features", "cli"]
    command += ["-p", "walfold-extension", "-p", "walfold", "--message-format", "json-render-diagnostics"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return {
        message["target"]["kind"][0]: Path(message["filenames"][0])
        for message in map(json.loads, output.splitlines())
        if message["reason"] == "compiler-artifact" and message["target"]["name"] == "walfold"
    }
