"""Checks before reading, and atomic writing."""

import codecs
import contextlib
import errno
import hashlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from kalmannet_ofdm.errors import InputError

PathLike = str | os.PathLike[str]
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNFINISHED, _LOCK = ".kalmannet-unfinished-", "-lock"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(path: PathLike, max_bytes: int | None = None) -> Path:
    """`path`, once it is known to be a file that is neither empty nor over `max_bytes`."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{file}: {'is a folder, not a file' if file.is_dir() else 'no such file'}")
    size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file}: the file is empty")
    if max_bytes is not None and size > max_bytes:
        raise InputError(f"{file}: {size} bytes is over the limit of {max_bytes} for this kind of file")
    return file


def first_bytes(file: Path, count: int = 4096) -> bytes:
    with file.open("rb") as stream:
        return stream.read(count)


def decode_text(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a mark, or else Windows-1252. Lines end in a newline."""
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    # DOS ends a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def is_text(head: bytes) -> bool:
    """Whether a file that starts so is text. Any bytes decode to something, so most must be ASCII."""
    text = decode_text(head)
    plain = len(re.findall(r"[ -~\s]", text))
    return not re.search(r"[\x00-\x08\x0e-\x19]", text) and plain > 0.8 * len(text)


def read_text(path: PathLike, max_bytes: int) -> str:
    return decode_text(existing_file(path, max_bytes).read_bytes())


@contextlib.contextmanager
def unreadable(path: Path) -> Iterator[None]:
    """Each reader library fails in its own ways; to a user they all mean the same."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"{path}: the file is damaged or cut short ({cause:.80})") from None


def output_folder(path: PathLike, *names: str) -> Path:
    """Create a folder that takes files with these `names` now, so that a bad path fails before the work."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for name in names:
            output_file(folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror})") from None
    return folder


def output_file(path: PathLike) -> Path:
    """`path`, once it is known that a file can be written there."""
    file = Path(path).expanduser()
    output_folder(file.parent)
    if file.is_dir():
        raise InputError(f"{file}: is a folder, not a file")
    return file


def check_not_input(output: PathLike, *inputs: PathLike) -> None:
    for file in inputs:
        if Path(output).expanduser().resolve() == Path(file).expanduser().resolve():
            raise InputError(f"the output would replace the input {file}")


@contextlib.contextmanager
def naming_full_disk(path: Path) -> Iterator[None]:
    """A full disk is an OSError that names `path`. Writers leave the name out, or bury the error."""
    try:
        yield
    except Exception as error:
        named = getattr(error, "filename", None)
        if named and _UNFINISHED not in str(named):
            raise
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, OSError) and cause.errno in _NO_SPACE:
                raise OSError(cause.errno, os.strerror(cause.errno), str(path)) from None
            cause = cause.__context__
        raise


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds.

    The writer holds a lock beside it. So the next write in that folder can tell what a killed one has left.
    """
    target = output_file(path)
    _remove_abandoned(target.parent)
    stem = f"{_UNFINISHED}{uuid.uuid4().hex[:12]}"
    temporary, lock = target.with_name(stem + target.suffix), target.with_name(stem + _LOCK)
    with naming_full_disk(target), contextlib.ExitStack() as stack:
        stack.callback(_remove, lock)
        # Some network file systems have no locks.
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(lock))
        stack.callback(temporary.unlink, missing_ok=True)
        yield temporary
        temporary.replace(target)


def _remove_abandoned(folder: Path) -> None:
    for lock in list(folder.glob(f"{_UNFINISHED}*{_LOCK}")):
        # A lock that is held raises TimeoutError, which is an OSError.
        with contextlib.suppress(OSError, NotImplementedError):
            with filelock.FileLock(lock, timeout=0):
                for file in set(folder.glob(f"{lock.name.removesuffix(_LOCK)}*")) - {lock}:
                    file.unlink()
            _remove(lock)


def _remove(lock: Path) -> None:
    # On Windows it cannot go while another process tries it. That one then removes it.
    with contextlib.suppress(OSError):
        lock.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def digest(path: PathLike) -> str:
    """Identifies a file by its content, whatever it is named."""
    with existing_file(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def check_format(found: object, newest: int, what: str) -> None:
    """Refuse a format version that this release cannot know."""
    if type(found) is not int or found < 1:
        raise InputError(f"{what} has no valid format version (found {found!r:.40})")
    if found > newest:
        raise InputError(
            f"{what} has format {found}, and this release reads up to {newest}; upgrade kalmannet-ofdm"
        )
