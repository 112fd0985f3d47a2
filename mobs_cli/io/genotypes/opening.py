"""Opens genotypes, telling each file's format from its content."""

import contextlib
import os
import re
import stat
from collections.abc import Sequence

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf.index import index_files
from mobs_cli.io.bgzf.random_access import BgzfRandomAccess, RandomAccess
from mobs_cli.io.compression import (
    ContentFile,
    Stream,
    is_compressed,
    is_utf16,
    peek,
    without_compression_suffix,
)
from mobs_cli.io.genotypes.codec import PreambleReader
from mobs_cli.io.genotypes.file import GenotypeFile
from mobs_cli.io.genotypes.joined import JoinedSource
from mobs_cli.io.genotypes.records import SeekableFile, StreamedFile
from mobs_cli.io.genotypes.source import ReadOptions, Source
from mobs_cli.io.oxford.bgen import BgenFile, holds_bgen
from mobs_cli.io.oxford.gen import holds_gen, read_gen_preamble
from mobs_cli.io.oxford.samples import sample_file
from mobs_cli.io.plink.pgen import PlinkFile
from mobs_cli.io.plink.sidecars import MAGIC, find_fileset
from mobs_cli.io.tables.predictors import open_predictors
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.vcf.preamble import SIGNATURE_BYTES, holds_records, read_preamble
from mobs_cli.io.vcf.remote import RemoteFile, is_url
from mobs_cli.runtime.output import input_name

_HEADLESS = re.compile(rb"[^\t\n]++\t\d++\t(?:[^\t\n]*+\t){6}(?:GT|H?DS|GP)[:\t]")
_KINDS = "VCF, BCF, PLINK, BGEN or .gen"
_PLINK_TEXT = re.compile(r"(?i)\.(t?ped|map|tfam)$")
_OTHER_FORMATS = {
    b"BZh": "bzip2: decompress it, or use bgzip",
    b"\xfd7zXZ": "xz: decompress it, or use bgzip",
    b"SQLite format 3": "a database, such as a BGEN's index: give the file that it indexes",
    b"COREARRAYx0A": "a GDS file: write it as VCF with SeqArray's seqGDS2VCF",
    b"BCF\x04": "BCF 1, from samtools 0.1: convert it to VCF with the bcftools of that release",
    b"PK\x03\x04": "a baseline, a workbook or another zip archive: give genotypes or a text table",
    MAGIC: "PLINK data: give it as a file named .bed or .pgen, beside the other two of its set",
    b"TBI\x01": "an index: give the file that it indexes",
    b"CSI\x01": "an index: give the file that it indexes",
}


def input_files(paths: Sequence[str]) -> list[str]:
    """List every file that reading `paths` may open."""
    files: list[str] = []
    for path in paths:
        files += find_fileset(path) or [path, *index_files(path)]
        if not find_fileset(path) and os.path.isfile(samples := sample_file(path)):
            files.append(samples)
    return files


def _descriptor(path: str) -> int:
    try:
        if path == "-" and os.isatty(0):
            raise MobsError("standard input: it is a terminal: pipe genotypes in, or give a file")
        descriptor = os.dup(0) if path == "-" else os.open(path, os.O_RDONLY)
    except OSError as error:
        raise MobsError(f"{path}: {error.strerror}: check the path") from None
    return descriptor


def _check_is_table(name: str, head: bytes) -> None:
    if not head:
        raise MobsError(f"{name}: it is empty: check the step that made it")
    if is_compressed(head):
        raise MobsError(f"{name}: this is compressed twice: decompress it once")
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise MobsError(f"{name}: this is {what}")
    if holds_bgen(head):
        raise MobsError(
            f"{name}: a BGEN cannot be read from a pipe, or compressed again: give the plain file"
        )
    if _PLINK_TEXT.search(without_compression_suffix(name)) and re.match(rb"(?:\S+[ \t]+){2,6}-?\d", head):
        raise MobsError(f"{name}: this is PLINK's old text format: convert it with plink2 --make-pgen")
    if name.endswith(".sample"):
        raise MobsError(f"{name}: this only names samples: give the .gen or BGEN that it belongs to")
    if _HEADLESS.match(head):
        raise MobsError(f"{name}: these are VCF records without a header: keep it (bcftools view without -H)")
    if b"\0" in head[:SIGNATURE_BYTES] and not (head[1:8:2] == bytes(4) or head[0:8:2] == bytes(4)):
        raise MobsError(f"{name}: the format is unknown: give {_KINDS}, or a text table")


def _preamble_reader(name: str, head: bytes) -> PreambleReader | None:
    return read_preamble if holds_records(head) else read_gen_preamble if holds_gen(name, head) else None


def _open_records(path: str, descriptor: int, options: ReadOptions) -> GenotypeFile | ContentFile | None:
    """Open genotypes. For a table give None if its reader can open it again, or else its content."""
    name, mode = input_name(path), os.fstat(descriptor).st_mode
    if stat.S_ISDIR(mode):
        raise MobsError(f"{name}: it is a folder: give the files in it")
    start = b""
    if stat.S_ISREG(mode) and os.lseek(descriptor, 0, os.SEEK_CUR) == 0:
        start = os.pread(descriptor, SIGNATURE_BYTES, 0)
        if holds_bgen(start):
            return BgenFile(name, descriptor, options)
        bgzf = bool(blocks.block_size(start))
        if bgzf or not (is_compressed(start) or is_utf16(start)):
            access = (BgzfRandomAccess if bgzf else RandomAccess)(name, descriptor)
            if reader := _preamble_reader(name, peek(access.read(0, access.end), SIGNATURE_BYTES)[0]):
                return SeekableFile(access, descriptor, reader, options)
    stream = Stream(name, descriptor)
    head, buffers = peek(stream.content(), SIGNATURE_BYTES)
    if reader := _preamble_reader(name, head):
        return StreamedFile(stream, buffers, reader, options)
    _check_is_table(name, head)
    return ContentFile(buffers, descriptor) if path == "-" or not start else None


def _open_file(path: str, options: ReadOptions) -> GenotypeFile | ContentFile | None:
    if is_url(path):
        return RemoteFile(path, options)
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


def _check_options(name: str, kinds: set[str], options: ReadOptions) -> None:
    """Refuse an option that none of these kinds of file can honour."""
    if options.reader == "htslib" and "vcf" not in kinds:
        raise MobsError(f"{name}: htslib reads only VCF and BCF, and this is neither: drop --reader")
    if options.oxford_samples and "oxford" not in kinds:
        raise MobsError(f"{name}: it is not a .gen or a BGEN: drop --oxford-samples")
    if options.variant_positions and "table" not in kinds:
        raise MobsError(f"{name}: it has its own positions: drop --variant-positions, which is for tables")


def open_genotypes(
    paths: Sequence[str], options: ReadOptions, table_options: TableOptions | None = None
) -> Source:
    """Open files of genotypes as one input, in the order given, or else one table of predictors."""
    _check_distinct(paths)
    with contextlib.ExitStack() as undo:
        files = []
        for path in paths:
            file = _open_file(path, options)
            if file is not None and not isinstance(file, ContentFile):
                undo.callback(file.close)
                files.append(file)
            elif len(paths) > 1:
                raise MobsError(f"{path}: it is not {_KINDS}: a table of predictors must be given alone")
            else:
                _check_options(input_name(path), {"table"}, options)
                return open_predictors(path, options, table_options or TableOptions(), file)
        _check_options(files[0].name, {file.kind for file in files}, options)
        source = JoinedSource(files, options)
        undo.pop_all()
    return source
