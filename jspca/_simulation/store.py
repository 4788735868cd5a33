"""Where finished blocks of replicates are kept: in memory, or in a study folder.

docs/studies.md specifies the folder. Released folders must stay readable, so a change to it
needs a new FORMAT_VERSION and a tested migration.
"""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jspca
from jspca._arrays.files import TEMPORARY, atomic_write
from jspca._simulation.design import Layout, Results

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_BLOCK_NAME = re.compile(r"group(\d+)-(\d+)-(\d+)\.npz")


class Block(NamedTuple):
    """The replicates start ≤ index < stop of one group of cells."""

    group: int
    start: int
    stop: int

    @property
    def name(self) -> str:
        """The block's file name."""
        return f"group{self.group:04d}-{self.start:07d}-{self.stop:07d}.npz"


def _encode(results: Results) -> bytes:
    buffer = io.BytesIO()
    # Unlike np.savez, this takes any output name, "file" included.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in results.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def _decode(content: bytes) -> Results:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


class Store:
    """A simulation's finished blocks. With no folder they live in `memory`."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.memory: dict[str, bytes] = {}
        self.blocks: set[Block] = set()

    def save(self, block: Block, results: Results) -> None:
        """Keep a finished block."""
        if self.folder is None:
            self.memory[block.name] = _encode(results)
        else:
            with atomic_write(self.folder / "blocks" / block.name) as file:
                file.write(_encode(results))
        self.blocks.add(block)

    def load(self, block: Block) -> Results:
        """Read a block."""
        if self.folder is None:
            return _decode(self.memory[block.name])
        return _decode((self.folder / "blocks" / block.name).read_bytes())

    def refresh(self) -> None:
        """Find the blocks that other runs finished. A damaged one counts as missing."""
        names = list(self.memory)
        if self.folder is not None:
            names = [path.name for path in self.folder.glob("blocks/*.npz")]
        for match in filter(None, map(_BLOCK_NAME.fullmatch, names)):
            block = Block(*map(int, match.groups()))
            try:
                if block not in self.blocks and self.load(block):
                    self.blocks.add(block)
            except (zipfile.BadZipFile, ValueError, EOFError):
                continue

    def _pieces(self, group: int, replicates: int) -> Iterator[tuple[int, int, Block | None]]:
        """Cover a group's replicates, in order, by parts of blocks and by gaps."""
        done = 0
        for block in sorted(block for block in self.blocks if block.group == group):
            start, stop = min(max(block.start, done), replicates), min(block.stop, replicates)
            if start > done:
                yield done, start, None
            if stop > start:
                yield start, stop, block
            done = max(start, stop)
        if done < replicates:
            yield done, replicates, None

    def gaps(self, group: int, replicates: int) -> list[tuple[int, int]]:
        """Return the ranges of a group's replicates that are still to do."""
        return [(a, b) for a, b, block in self._pieces(group, replicates) if block is None]

    def gather(self, group: int, replicates: int) -> tuple[np.ndarray, Results]:
        """Return the indices and results of a group's finished replicates."""
        indices, parts = [np.arange(0)], []
        for start, stop, block in self._pieces(group, replicates):
            if block is not None:
                wanted = slice(start - block.start, stop - block.start)
                parts.append({name: a[:, wanted] for name, a in self.load(block).items()})
                indices.append(np.arange(start, stop))
        names = parts[0] if parts else {}
        joined = {name: np.concatenate([part[name] for part in parts], axis=1) for name in names}
        return np.concatenate(indices), joined


class Manifest(NamedTuple):
    """A folder's description of itself."""

    settings: dict[str, Any]
    replicates: int
    versions: list[dict[str, str]]  # of the libraries, once for each set that wrote to it

    @property
    def layout(self) -> Layout:
        """The grid's grouping."""
        return Layout(self.settings["grid"], self.settings["sampler_axes"])


def read_manifest(folder: Path) -> Manifest:
    """Read a study folder's manifest."""
    path = folder / _MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} is not a study folder: it has no {_MANIFEST}")
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
        if version == FORMAT_VERSION:
            manifest = Manifest(content["settings"], content["replicates"], content["versions"])
            manifest.layout.groups()
            return manifest
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is not jspca's ({error!r})") from None
    raise ValueError(f"{folder} has format version {version}, which needs a newer jspca")


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    def flatten(settings: dict[str, Any]) -> dict[str, Any]:
        axes = {f"grid {name}": values for name, values in settings["grid"].items()}
        return {**settings, "grid": list(settings["grid"]), **axes}

    old, new = flatten(stored), flatten(wanted)
    names = ["study"] if old.get("study") != new.get("study") else {**old, **new}
    return [
        f"{name} is {old.get(name)!r} there and {new.get(name)!r} here"
        for name in names
        if old.get(name) != new.get(name)
    ]


def check_folder(folder: Path, settings: dict[str, Any]) -> Manifest | None:
    """Return a folder's manifest, or None if it is new. Refuse one that holds anything else."""
    if not (folder / _MANIFEST).exists():
        if folder.exists() and any(path.suffix != TEMPORARY for path in folder.iterdir()):
            raise ValueError(f"{folder} is not empty and is not a study folder; choose another")
        return None
    manifest = read_manifest(folder)
    if differences := _differences(manifest.settings, settings):
        raise ValueError(
            f"{folder} holds a run with other settings: {'; '.join(differences)}. "
            "Use the same settings, or another folder"
        )
    return manifest


def write_manifest(
    folder: Path, settings: dict[str, Any], replicates: int, previous: Manifest | None
) -> None:
    """Create or update a study folder."""
    current = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    current["jspca"] = jspca.__version__
    versions = previous.versions if previous else []
    manifest = Manifest(settings, replicates, versions + [current] * (current not in versions))
    folder.mkdir(parents=True, exist_ok=True)
    if manifest != previous:
        with atomic_write(folder / _MANIFEST) as file:
            content = {"format_version": FORMAT_VERSION, **manifest._asdict()}
            file.write(json.dumps(content, indent=1).encode() + b"\n")
    (folder / "blocks").mkdir(exist_ok=True)
