"""Who may read what we write: nobody who may not read what it was made from.

This works on permission bits. On Windows and on object stores, a file takes the access rules of its place.
"""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

GROUP, OTHERS = stat.S_IRWXG, stat.S_IRWXO


@dataclass(frozen=True)
class Audience:
    """Besides the owner: everybody, the members of one group, or nobody."""

    everybody: bool = True
    group: int | None = None

    @classmethod
    def of(cls, sources: Iterable[str], destination: str) -> "Audience":
        """Those who can read all the sources. A folder that also holds the destination guards both alike."""
        if os.name == "nt" or "://" in destination:
            return cls()
        shared, groups = set(Path(destination).resolve().parents), set[int | None]()
        for source in (Path(source).resolve() for source in sources if "://" not in source):
            gates = [(folder, stat.S_IXOTH, stat.S_IXGRP) for folder in source.parents if folder not in shared]
            for path, for_others, for_group in [(source, stat.S_IROTH, stat.S_IRGRP), *gates]:
                with suppress(OSError):  # an input may have gone since it was read
                    found = path.stat()
                    if not found.st_mode & for_others:
                        groups.add(found.st_gid if found.st_mode & for_group else None)
        return cls(not groups, groups.pop() if len(groups) == 1 else None)

    def confine(self, path: str | Path) -> None:
        """Take from a file or folder the permissions of all others. None is ever added."""
        if self.everybody:
            return
        found, barred = os.stat(path), OTHERS
        if self.group is None:
            barred |= GROUP
        elif found.st_gid != self.group:
            try:
                os.chown(path, -1, self.group)
            except OSError:
                barred |= GROUP
        if found.st_mode & barred:
            with suppress(PermissionError):  # a colleague's folder, or a share that has no such bits
                os.chmod(path, stat.S_IMODE(found.st_mode) & ~barred)

    def make_folder(self, folder: str) -> None:
        """Before anything is written there."""
        if not self.everybody:
            os.makedirs(folder, exist_ok=True)
            self.confine(folder)

    def confine_all(self, folder: str) -> None:
        """Every file too, so that a copy keeps the permissions."""
        if not self.everybody:
            for path in (Path(folder), *Path(folder).rglob("*")):
                if not path.is_symlink():
                    self.confine(path)
