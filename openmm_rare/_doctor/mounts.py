"""Which file system a folder lies on, and whether other nodes see it."""

import re
from pathlib import Path

_MOUNTS = Path("/proc/self/mounts")
NETWORK = frozenset(
    {"nfs", "nfs4", "lustre", "gpfs", "beegfs", "panfs", "wekafs", "dvs", "ceph", "cifs", "smb3", "afs", "pvfs2"}
    | {"fuse.sshfs", "fuse.glusterfs", "fuse.ceph-fuse", "fuse.daos", "fuse.quobyte"}
)
MEMORY = frozenset({"tmpfs", "ramfs"})
LOCAL = MEMORY | {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "overlay"}


def file_system(folder: Path) -> str | None:
    """Return the type of the file system that holds a resolved path, or None where that is not known, as on macOS."""
    try:
        entries = [line.split() for line in _MOUNTS.read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return None
    kinds = {re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), point): kind for _, point, kind, *_ in entries}
    return next((kinds[str(place)] for place in (folder, *folder.parents) if str(place) in kinds), None)
