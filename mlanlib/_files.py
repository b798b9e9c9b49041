"""The one way that text is read, and the one way that files are written."""

import codecs
import errno
import io
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numpy.lib.npyio import NpzFile

from ._arrays import one
from .errors import MlanError, is_our_bug, naming

PathLike = str | os.PathLike[str]

MAX_SMALL_FILE = 2**28  # bytes of a file that is read whole
_LONGEST_CAUSE = 120  # characters quoted from an error, which may hold much of a damaged file


def head(path: PathLike, size: int = 2880) -> bytes:
    """The first bytes of a file, which tell its kind. The default is one block of FITS."""
    one(path, str | os.PathLike, "path", "a file's name")
    with naming(path):
        if not os.path.exists(path):
            raise MlanError("no such file")
        if os.path.isdir(path):
            raise MlanError("is a folder; name the files in it instead")
        with open(path, "rb") as file:
            start = file.read(size)
        if not start:
            raise MlanError("the file is empty; copy or make it again")
    return start


def read_bytes(path: PathLike) -> bytes:
    """The whole of a small file."""
    one(path, str | os.PathLike, "path", "a file's name")
    size = os.path.getsize(path) if os.path.isfile(path) else MAX_SMALL_FILE
    if size > MAX_SMALL_FILE:
        raise MlanError(f"{path}: is over {MAX_SMALL_FILE >> 20} MB, the limit for its kind")
    return head(path, size)


def decode(content: bytes) -> str | None:
    """Text in the encoding that its byte-order mark gives, else UTF-8; None if binary."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = content.decode("utf-32", "replace")
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:  # other bytes survive, so that a file name in any encoding still opens
        text = content.decode("utf-8-sig", "surrogateescape")
    return None if "\0" in text else text


def read_lines(path: PathLike, comments: bool = False) -> list[tuple[int, str]]:
    """Numbered, stripped lines that are not blank, without # lines unless ``comments``."""
    text = decode(read_bytes(path))
    if text is None:
        raise MlanError(f"{path}: is not text; save it as UTF-8")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # Joined files may hold a byte-order mark in any line, and DOS ends a file with Ctrl-Z.
    stripped = (line.strip().strip("\ufeff\x1a").strip() for line in lines)
    numbered = enumerate(stripped, 1)
    return [(i, line) for i, line in numbered if line and (comments or line[0] != "#")]


def float_or_nan(value: Any) -> float:
    """A word or a table's entry as a number; NaN if it is not one."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


@contextmanager
def refusing(message: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn what a damaged file causes into a refusal, with the cause's words in place of ``{}``.

    Another library's parser may raise anything at such a file, so all its errors count. A bug of
    ours is raised as it is, unless it is one of ``kinds``.
    """
    try:
        yield
    except MlanError:
        raise
    except Exception as error:
        # The system's fault, such as a full disk. Only a bad seek is the file's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        if is_our_bug(error) and not isinstance(error, kinds):
            raise
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise MlanError(message.format(cause)) from error


@contextmanager
def read_npz(path: PathLike, version: int) -> Iterator[Any]:
    """One of our own .npz files, of at most that format ``version``."""
    with naming(path), parse_npz(read_bytes(path), version) as saved:
        yield saved


@contextmanager
def parse_npz(content: bytes, version: int) -> Iterator[Any]:
    """As `read_npz`, from the file's bytes."""
    # An entry of the wrong shape raises TypeError where it is used.
    with refusing("is damaged, or not the kind of .npz expected ({})", TypeError):
        saved: Any = NpzFile(io.BytesIO(content), allow_pickle=False)
        if sum(member.file_size for member in saved.zip.infolist()) > MAX_SMALL_FILE:
            raise MlanError(f"unpacks to over {MAX_SMALL_FILE >> 20} MB, the limit")
        found = int(saved["format_version"])
        if not 1 <= found <= version:
            raise MlanError(f"has format version {found}; upgrade mlanlib to read it")
        yield saved


def check_output(
    path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), append: bool = False
) -> None:
    """Refuse, before any work is done, an output that could not or must not be written."""
    one(path, str | os.PathLike, "path", "a file's name")
    with naming(path):
        if not Path(path).parent.is_dir():
            raise MlanError("its folder does not exist")
        if os.path.exists(path):
            if not os.path.isfile(path):
                raise MlanError("is a folder or a device; give a file name")
            if any(os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
                raise MlanError("is also an input; choose another output name")
            if append:
                open(path, "ab").close()
                return
            if not overwrite:
                raise MlanError("already exists; replace it with --overwrite (overwrite=True)")
        check_writable(Path(path).resolve().parent)


def check_writable(folder: Path) -> None:
    """By trying it, since permissions do not tell of a read-only disk."""
    try:
        tempfile.TemporaryFile(dir=folder).close()  # noqa: SIM115
    except OSError as error:
        raise MlanError(f"cannot write in the folder {folder} ({error.strerror})") from error


def append_to(path: PathLike, addition: Callable[[], str]) -> None:
    """Lock a file, and then add the text ``addition()`` to its end, wholly or not at all.

    The file stays the same one, with its owner and links. Other runs wait where the system has
    locks. Where it has none, each adds its bytes in one write, so none replaces another's.
    """
    check_output(path, overwrite=False, append=True)
    with naming(path), open(path, "ab", buffering=0) as file:
        with suppress(ImportError, OSError):  # Windows and some file systems have no locks
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        content = addition().encode()
        size = file.seek(0, os.SEEK_END)
        try:
            if file.write(content) < len(content):
                raise MlanError("there is no room to add to it; free some space")
            os.fsync(file.fileno())
        except BaseException:
            file.truncate(size)
            raise


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to, which becomes ``path`` only once it is complete."""
    check_output(path, overwrite)
    target = Path(path).resolve()
    temporary = target.with_name(f".mlan-{secrets.token_hex(4)}{Path(path).suffix}")
    try:
        with naming(path):
            yield temporary
            _settle(temporary, target)
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_all(
    folder: PathLike, names: Iterable[str], overwrite: bool
) -> Iterator[dict[str, Path]]:
    """`replacing` for a set of files in a folder: it ends with all the new ones or all the old."""
    paths = {name: Path(folder, name) for name in names}
    for path in paths.values():
        check_output(path, overwrite)
    targets = {name: path.resolve() for name, path in paths.items()}
    stem = f".mlan-{secrets.token_hex(4)}"
    new = {name: target.with_name(f"{stem}-new-{name}") for name, target in targets.items()}
    old = {name: target.with_name(f"{stem}-old-{name}") for name, target in targets.items()}
    try:
        with naming(folder):
            yield new
            for name, temporary in new.items():
                _settle(temporary, targets[name])
            # All the old ones leave first, so not even a power cut leaves files of two runs.
            leaving = [(targets[name], old[name]) for name in targets if targets[name].exists()]
            _rename_all(leaving + [(new[name], targets[name]) for name in targets])
    finally:
        for temporary in new.values():
            temporary.unlink(missing_ok=True)
    for earlier in old.values():
        earlier.unlink(missing_ok=True)


def _settle(temporary: Path, target: Path) -> None:
    """Put a new file on the disk, with the permissions of the one that it will replace."""
    with open(temporary, "rb+") as file:
        os.fsync(file.fileno())
    with suppress(OSError):  # there may be no earlier file
        shutil.copymode(target, temporary)


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each file to a name that is free, or if that is stopped, undo what was done."""
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if destination.exists():
                os.replace(destination, source)
        raise
