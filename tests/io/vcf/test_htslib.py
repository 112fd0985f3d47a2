"""URLs, served from this machine's loopback address, and what happens when htslib dies."""

import gzip
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from genotype_files import header, random_vcf, read, read_shards, record, run, write

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.genotypes.source import Region
from mobs_cli.io.vcf import htslib

TEXT = random_vcf(["phased", "multi", "both"], 90)
REGIONS = (Region("X", 1, 200_000), Region("1", 100_000, 300_000), Region("chr1", 250_000, 400_000))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.server.folder / self.path[1:]
        if not path.is_file():
            return self.send_error(404)
        data, asked = path.read_bytes(), re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        start = (
            (int(asked[1]) if asked[1] else len(data) - int(asked[2])) if asked and self.server.parts else 0
        )
        self.server.starts.append(start)
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(data) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(data) - start))
        self.end_headers()
        self.wfile.write(data[start : self.server.drop_at])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.parts, server.drop_at, server.starts = tmp_path / "served", True, None, []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        server.folder.mkdir()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def publish(server, name, text=TEXT, index=None):
    path = write(server.folder, text, {"vcf": "vcf", "vcf.gz": "bgzf", "bcf": "bcf"}[name.partition(".")[2]])
    path = path.rename(server.folder / name)
    if index:
        run("bcftools", "index", index, path)
    return path, server.url + name


@pytest.mark.parametrize(("name", "index"), [("a.vcf", None), ("a.vcf.gz", "-t"), ("a.bcf", "-c")])
def test_a_url_gives_the_rows_of_the_file(server, name, index, caplog):
    path, url = publish(server, name, index=index)
    assert read(url, chunk_size=20) == read(path)
    assert read(url, regions=REGIONS) == read(path, regions=REGIONS)
    assert os.listdir() == ["served"] and not caplog.text


@pytest.mark.parametrize(("name", "index", "regions"), [("a.vcf.gz", "-t", ()), ("a.bcf", "-c", REGIONS)])
def test_a_url_is_split_into_shards_by_its_index(server, name, index, regions):
    path, url = publish(server, name, index=index)
    first, second = read_shards(url, count=2, regions=regions)
    assert first.calls and second.calls and first + second == read(path, regions=regions)


@pytest.mark.parametrize(("name", "index"), [("a.vcf", None), ("a.vcf.gz", "-t")])
def test_a_url_whose_header_declares_nothing(server, name, index):
    path, url = publish(server, name, re.sub(r"##(contig|FORMAT|INFO).*\n", "", TEXT), index)
    assert read(url, regions=REGIONS) == read(path, regions=REGIONS)


def test_text_at_a_url_that_is_cut_inside_its_last_call(server):
    _, url = publish(server, "a.vcf", header(2) + record("0/1 0/1")[:-3])
    with pytest.raises(MobsError, match=r"truncated at byte .* no newline"):
        read(url)


def test_a_region_is_fetched_by_the_index(server):
    padded = "".join(record("0/1", pos, info="NOTE=" + os.urandom(400).hex()) for pos in range(1, 2000))
    text = header(1) + padded + record("0/1", 7, "chr2", ref="ACGT") + record("1/1", 9, "chr2")
    path, url = publish(server, "a.vcf.gz", text, "-c")
    assert read(url, regions=(Region("2", 8, 9),)).calls == [[2]]
    assert any(0.9 < start / (path.stat().st_size - len(bgzf.EOF_BLOCK)) < 1 for start in server.starts)
    assert read(url, regions=(Region("X"),)).calls == []
    with pytest.raises(MobsError, match="no contig 9"):
        read(url, regions=(Region("9"),))


@pytest.mark.parametrize("why", ["is stale", "needs a server"])
def test_an_index_that_cannot_be_used(server, why, caplog):
    publish(server, "a.vcf.gz", index="-t")
    longer = TEXT + record(["0/1"] * 11, 9_000_000, "chrX") * 9
    path, url = publish(server, "a.vcf.gz", longer if why == "is stale" else TEXT)
    server.parts = why == "is stale"
    assert read(url, regions=(Region("X"),)) == read(path).where(lambda chrom, _: chrom == "chrX")
    assert f"the index {why}" in caplog.text


@pytest.mark.parametrize("regions", [(), (Region("1"),)])
@pytest.mark.parametrize("damage", ["cut", "dropped", "changed"])
def test_damage_behind_a_url(server, damage, regions):
    """Each block holds whole lines, so that a cut between two leaves no other trace."""
    path, url = publish(server, "a.vcf.gz")
    blocks = [bgzf.compress(line) for line in gzip.decompress(path.read_bytes()).splitlines(keepends=True)]
    path.write_bytes(data := b"".join(blocks) + bgzf.EOF_BLOCK)
    run("bcftools", "index", path)
    edge = sum(map(len, blocks[:20]))
    if damage == "dropped":
        server.drop_at = edge
    else:
        path.write_bytes(data[:edge] if damage == "cut" else data[: edge - 8] + b"oops" + data[edge - 4 :])
    with pytest.raises(MobsError, match=f"^{url}: .*(truncated|htslib says)"):
        read(url, regions=regions)


def test_urls_that_cannot_be_read(server):
    with pytest.raises(MobsError, match=r"absent\.vcf: htslib says: .*check the address"):
        read(server.url + "absent.vcf")
    with pytest.raises(MobsError, match="a URL cannot be split into shards"):
        read(publish(server, "a.vcf")[1], shard=(1, 2))


def test_a_crash_in_htslib_is_an_error_in_this_process(tmp_path, monkeypatch, server):
    (tmp_path / "cyvcf2.py").write_text("import os\nVariant = None\ndef VCF(*names, **options): os.abort()")
    path, url = publish(server, "a.vcf")
    htslib._stop()
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        with pytest.raises(MobsError, match=r"a.vcf: line 10: at chr1:\d+, .*htslib crashed \(Abort"):
            read(path, reader="htslib")
        with pytest.raises(MobsError, match="htslib crashed"):
            read(url)
    assert read(path, reader="htslib") == read(path)


def test_htslib_exits_on_a_gt_that_no_sample_has(tmp_path):
    with pytest.raises(MobsError, match=r"line 10: at chr1:1, .*htslib says"):
        read(write(tmp_path, header(2) + record("3 4", keys="DP:GT")))


def test_options_that_the_format_cannot_honour(tmp_path):
    table, vcf = write(tmp_path, "id\ta\tb\nx\t0\t1\n", name="table"), write(tmp_path, TEXT)
    for path, option, value in (
        (table, "reader", "htslib"),
        (vcf, "variant_positions", "x"),
        (vcf, "oxford_samples", "x"),
    ):
        with pytest.raises(MobsError, match=f"drop --{option.replace('_', '-')}"):
            read(path, **{option: value})
