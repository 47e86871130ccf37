"""SigMF recordings, and the other containers that the sigmf library opens."""

import json
import math
import re
import tarfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.io.binary_samples import Source
from kalmannet_ofdm.io.files import decode_text, existing_file, read_text, unreadable
from kalmannet_ofdm.io.text import parse_number

MAX_METADATA_BYTES = 64 << 20
MAX_UNPACKED_BYTES = 4 << 30
_COMPRESSED = (b"\x1f\x8b\x08", b"\xfd7zXZ", b"BZh9")


def is_sigmf(file: Path, head: bytes) -> bool:
    return (
        file.suffix.lower().startswith(".sigmf")
        or _is_tar(head)
        or _is_convertible(head)
        or head.startswith(_COMPRESSED)
        or (head.startswith(b"PK\x03\x04") and b".sigmf-" in head)
        or re.match(r'\s*\{.*"core:', decode_text(head), re.DOTALL) is not None
        or file.with_suffix(".sigmf-meta").is_file()
    )


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def _is_convertible(head: bytes) -> bool:
    """MIDAS BLUE, or the XML that describes a Signal Hound recording."""
    return head.startswith(b"BLUE") or b"<SignalHoundIQFile" in head


def sigmf_source(file: Path, head: bytes) -> Source:
    """Channels are antennas, and so are a collection's recordings. Real channels pair up as I and Q."""
    with unreadable(file):
        sources = [_source(file, recording) for recording in _recordings(file, head)]
    if len({source.sample_rate for source in sources}) != 1:
        raise InputError(f"{file}: a collection's recordings must share one sample rate; name one of them")
    return sources[0]._replace(
        length=min(source.length for source in sources),
        read=lambda start, stop: np.concatenate([source.read(start, stop) for source in sources]),
        num_antennas=sum(source.num_antennas for source in sources),
    )


def _recordings(file: Path, head: bytes) -> list[Any]:
    sigmf = needs_extra("sigmf", "formats")
    if _is_convertible(head) or (_is_tar(head) and file.suffix == ".sigmf"):
        return [sigmf.fromfile(str(file), skip_checksum=True)]
    if _is_tar(head) or head.startswith((*_COMPRESSED, b"PK\x03\x04")):
        _check_archive(file, head)
        with file.open("rb") as stream:
            return [sigmf.SigMFArchiveReader(archive_buffer=stream, skip_checksum=True).sigmffile]
    is_metadata = file.suffix.lower() != ".sigmf-data" and decode_text(head).lstrip().startswith("{")
    meta = file if is_metadata else file.with_suffix(".sigmf-meta")
    try:
        about = json.loads(read_text(meta, MAX_METADATA_BYTES))
    except json.JSONDecodeError as error:
        existing_file(file.with_suffix(".sigmf-data"))
        raise InputError(f"{meta}, line {error.lineno}: not valid JSON: {error.msg}") from None
    if "collection" in about:
        members = [meta.parent / f"{s['name']}.sigmf-meta" for s in about["collection"]["core:streams"]]
        return [_described(sigmf, m, json.loads(read_text(m, MAX_METADATA_BYTES))) for m in members]
    return [_described(sigmf, meta, about)]


def _described(sigmf: Any, meta: Path, about: dict[str, Any]) -> Any:
    if "core:datatype" not in about.get("global", {}):
        raise InputError(f"{meta}: not SigMF metadata, which has core:datatype under global")
    name = about["global"].get("core:dataset")
    samples = existing_file(meta.parent / name if name else meta.with_suffix(".sigmf-data"))
    recording = sigmf.SigMFFile(
        {"captures": [], "annotations": [], **about}, str(samples), skip_checksum=True
    )
    if _has_inner_headers(recording):
        # Reading by capture, the library would step over the first header twice.
        recording.data_offset = 0
    return recording


def _has_inner_headers(recording: Any) -> bool:
    return any(capture.get("core:header_bytes") for capture in recording.get_captures()[1:])


def _check_archive(file: Path, head: bytes) -> None:
    """The library unpacks an archive into memory, and takes the first of several recordings."""
    sizes: dict[str, int] = {}
    if head.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    elif tarfile.is_tarfile(file):
        with tarfile.open(file) as tar:
            for member in tar:
                sizes[member.name] = member.size
                if sum(sizes.values()) > MAX_UNPACKED_BYTES:
                    break
    if sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{file}: unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB; unpack it first")
    count = sum(name.endswith(".sigmf-meta") for name in sizes)
    if count != 1:
        raise InputError(f"{file}: is an archive that holds {count} SigMF recordings, not one; unpack it")


def _source(file: Path, recording: Any) -> Source:
    about, captures = recording.get_global_info(), recording.get_captures()
    channels, is_complex = about.get("core:num_channels", 1), about["core:datatype"].startswith("c")
    if not is_complex and channels % 2:
        raise InputError(f"{file}: holds real samples ({about['core:datatype']}), not I and Q")
    rate = parse_number(str(about.get("core:sample_rate") or 0))
    if not isinstance(rate, float) or not 0 <= rate < math.inf:
        raise InputError(f"{file}: core:sample_rate must be in Hz, got {about['core:sample_rate']!r:.30}")
    # Only by capture does the library step over headers that lie between the samples.
    joined = [
        recording.read_samples_in_capture(i) for i in range(len(captures) * _has_inner_headers(recording))
    ]
    whole = np.concatenate(joined) if joined else None

    def read(start: int, stop: int) -> np.ndarray:
        piece = recording.read_samples(start, stop - start) if whole is None else whole[start:stop]
        rows = piece.reshape(-1, channels).T
        return rows if is_complex else rows[::2] + 1j * rows[1::2]

    return Source(
        f"SigMF {about['core:datatype']}",
        recording.sample_count if whole is None else len(whole),
        read,
        channels if is_complex else channels // 2,
        rate or None,
    )
