"""Opening genotypes: what a path holds is decided by its content."""

import contextlib
import os
import re
import stat
from collections.abc import Sequence

from mobs_cli.errors import MobsError
from mobs_cli.formats.bgzf import blocks
from mobs_cli.formats.bgzf.index import index_files
from mobs_cli.formats.bgzf.random_access import BgzfRandomAccess, RandomAccess
from mobs_cli.formats.bgzf.streams import Resumed, Stream, peek
from mobs_cli.formats.genotypes.file import GenotypeFile
from mobs_cli.formats.genotypes.joined import JoinedSource
from mobs_cli.formats.genotypes.source import ReadOptions, Source
from mobs_cli.formats.plink.fileset import MAGIC, PlinkFile, find_fileset
from mobs_cli.formats.tables.predictors import open_predictors
from mobs_cli.formats.tables.reader import TableOptions
from mobs_cli.formats.vcf.preamble import SIGNATURE_BYTES, holds_records
from mobs_cli.formats.vcf.seekable import SeekableFile
from mobs_cli.formats.vcf.streamed import StreamedFile
from mobs_cli.runtime.output import input_name

_HEADLESS = re.compile(rb"[^\t\n]++\t\d++\t(?:[^\t\n]*+\t){6}(?:GT|DS)[:\t]")
_OTHER_FORMATS = {
    b"BZh": "bzip2: decompress it, or use bgzip",
    b"\xfd7zXZ": "xz: decompress it, or use bgzip",
    b"\x28\xb5\x2f\xfd": "zstd: decompress it, or use bgzip",
    b"PK\x03\x04": "a baseline, a workbook or another zip archive: give VCF, BCF, PLINK or a text table",
    MAGIC: "PLINK data: give it as a file named .bed or .pgen, beside the other two of its set",
    b"TBI\x01": "an index: give the file that it indexes",
    b"CSI\x01": "an index: give the file that it indexes",
}


def input_files(paths: Sequence[str]) -> list[str]:
    """Every file that reading `paths` may open."""
    files: list[str] = []
    for path in paths:
        files += find_fileset(path) or [path, *index_files(path)]
    return files


def _descriptor(path: str) -> int:
    try:
        if path == "-" and os.isatty(0):
            raise MobsError("standard input: it is a terminal: pipe genotypes in, or give a file")
        descriptor = os.dup(0) if path == "-" else os.open(path, os.O_RDONLY)
    except OSError as error:
        cure = (
            "only local files are read, so download it or pipe it in" if "://" in path else "check the path"
        )
        raise MobsError(f"{path}: {error.strerror}: {cure}") from None
    return descriptor


def _check_is_table(name: str, head: bytes) -> None:
    if not head:
        raise MobsError(f"{name}: it is empty: check the step that made it")
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise MobsError(f"{name}: this is {what}")
    if _HEADLESS.match(head):
        raise MobsError(f"{name}: these are VCF records without a header: keep it (bcftools view without -H)")
    if b"\0" in head[:SIGNATURE_BYTES] and not (head[1:8:2] == bytes(4) or head[0:8:2] == bytes(4)):
        raise MobsError(f"{name}: the format is unknown: give VCF, BCF, PLINK files or a text table")


def _open_records(path: str, descriptor: int, options: ReadOptions) -> GenotypeFile | Resumed | None:
    """Some other text gives None if it is a file, and its content if it is a pipe."""
    name, mode = input_name(path), os.fstat(descriptor).st_mode
    if stat.S_ISDIR(mode):
        raise MobsError(f"{name}: it is a folder: give the files in it")
    if stat.S_ISREG(mode) and os.lseek(descriptor, 0, os.SEEK_CUR) == 0:
        start = os.pread(descriptor, blocks.HEADER_BYTES, 0)
        access = (
            BgzfRandomAccess(name, descriptor) if blocks.block_size(start) else RandomAccess(name, descriptor)
        )
        if holds_records(peek(access.read(0, access.end), SIGNATURE_BYTES)[0]):
            return SeekableFile(access, descriptor, options)
    stream = Stream(name, descriptor)
    head, pieces = peek(stream.content(), SIGNATURE_BYTES)
    if holds_records(head):
        return StreamedFile(stream, pieces, descriptor, options)
    _check_is_table(name, head)
    return Resumed(pieces, descriptor) if path == "-" or not stat.S_ISREG(mode) else None


def _open_file(path: str, options: ReadOptions) -> GenotypeFile | Resumed | None:
    if fileset := find_fileset(path):
        return PlinkFile(fileset, options)
    with contextlib.ExitStack() as undo:
        descriptor = _descriptor(path)
        undo.callback(os.close, descriptor)
        if file := _open_records(path, descriptor, options):
            undo.pop_all()
        return file


def _check_distinct(paths: Sequence[str]) -> None:
    seen: dict[object, str] = {}
    for path in paths:
        identity: object = path
        with contextlib.suppress(OSError):
            status = os.fstat(0) if path == "-" else os.stat(input_files([path])[0])
            identity = (status.st_dev, status.st_ino)
        if identity in seen:
            raise MobsError(
                f"{path}: these genotypes are given twice (also as {seen[identity]}): give them once"
            )
        seen[identity] = path


def open_genotypes(
    paths: Sequence[str], options: ReadOptions, table_options: TableOptions | None = None
) -> Source:
    """VCF, BCF or PLINK files as one input, in the order given, or else one table of predictors."""
    _check_distinct(paths)
    with contextlib.ExitStack() as undo:
        files = []
        for path in paths:
            file = _open_file(path, options)
            if file is not None and not isinstance(file, Resumed):
                undo.callback(file.close)
                files.append(file)
            elif len(paths) > 1:
                raise MobsError(
                    f"{path}: it is not VCF, BCF or PLINK: a table of predictors must be given alone"
                )
            else:
                return open_predictors(path, options, table_options or TableOptions(), file)
        source = JoinedSource(files, options)
        undo.pop_all()
    return source
