#!/usr/bin/env bash
# Unpack GEUVADIS chr22 (358 samples) into FOLDER, from Debian's qtltools-example package.
# Expression: the GEUVADIS consortium (Lappalainen et al. 2013). Genotypes: the 1000 Genomes Project.
#
#   bash get_geuvadis.sh FOLDER [qtltools-example.deb]
set -euo pipefail

folder=${1:?usage: bash get_geuvadis.sh FOLDER [qtltools-example.deb]}
mkdir -p "$folder"
scratch=$(mktemp -d "$(cd "$folder" && pwd)/.unpack.XXXXXX")
trap 'rm -rf "$scratch"' EXIT

if [[ -n ${2:-} ]]; then
    cp "$2" "$scratch/example.deb"
elif command -v apt-get >/dev/null; then
    # Private package lists, so that this needs no root and changes nothing outside FOLDER.
    mkdir -p "$scratch/lists/partial"
    apt=(apt-get -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/lists" -o "APT::Sandbox::User=$(id -un)")
    (cd "$scratch" && "${apt[@]}" update && "${apt[@]}" download qtltools-example)
else
    echo "no apt-get here: download Debian's qtltools-example package, and give its path after FOLDER" >&2
    exit 1
fi

cd "$scratch"
if command -v dpkg-deb >/dev/null; then
    dpkg-deb -x ./*.deb .
else
    ar x ./*.deb && tar xf data.tar.*
fi
tar xf usr/share/doc/qtltools/examples/examples.tar.xz
mv genes.50percent.chr22.bed.gz* genes.covariates.pc50.txt.gz genotypes.chr22.vcf.gz.tbi genotypes.chr22.vcf.gz ..
