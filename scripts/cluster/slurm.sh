#!/usr/bin/env bash
#SBATCH --cpus-per-task=2
#SBATCH --mem=2G
#SBATCH --time=01:00:00
#
# A sharded screen as Slurm jobs: an array of fit-prior, an array of screen, then merge.
#
#   bash slurm.sh BASELINE GENOTYPES FOLDER SHARDS [CONFIG.toml]
#
# The result is FOLDER/result.tsv.gz, and the merge job's ID is printed. After a failure, run the same
# command again: it submits only the shards that have no output. Choose a partition or account with
# sbatch's variables, such as SBATCH_PARTITION, and mobs's flags in CONFIG.toml.
set -euo pipefail

stage=submit
if [[ ${1:-} == --stage ]]; then
    stage=$2
    shift 2
fi
if (($# < 4)) || [[ ! $4 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: bash slurm.sh BASELINE GENOTYPES FOLDER SHARDS [CONFIG.toml]" >&2
    exit 2
fi
arguments=("$@")
baseline=$1 genotypes=$2 folder=$3 shards=$4
inputs=("$baseline" "$genotypes" ${5:+--config "$5"})

# submit STAGE AFTER [SBATCH OPTION...] prints the job's ID. AFTER is a job's ID, or empty.
submit() {
    sbatch --parsable --job-name="mobs-$1" --output="$folder/logs/$1.%A.%a.log" \
        ${2:+--dependency="afterok:$2" --kill-on-invalid-dep=yes} "${@:3}" \
        "${BASH_SOURCE[0]}" --stage "$1" "${arguments[@]}" | cut -d';' -f1
}

# missing STEM SUFFIX [SUFFIX] lists the shards that lack FOLDER/STEM.I.SUFFIX. mobs names only whole files.
missing() {
    for i in $(seq "$shards"); do
        [[ -e $folder/$1.$i.$2 && -e $folder/$1.$i.${3:-$2} ]] || echo "$i"
    done | paste -sd,
}

case $stage in
submit)
    run=$(printf '%s\n' "$@" && cksum "$baseline" ${5:+"$5"} && stat -Lc '%s %Y' "$genotypes")
    mkdir -p "$folder/logs"
    if [[ -e $folder/run.txt && $(<"$folder/run.txt") != "$run" ]]; then
        echo "$folder holds a run with other inputs: choose another FOLDER, or empty this one" >&2
        exit 1
    fi
    echo "$run" >"$folder/run.txt"
    job=
    todo=$(missing prior npz)
    [[ -z $todo ]] || job=$(submit prior "$job" --array="$todo")
    todo=$(missing part tsv.gz tsv.gz.json)
    [[ -z $todo ]] || job=$(submit screen "$job" --array="$todo")
    submit merge "$job" --cpus-per-task=1 --output="$folder/logs/merge.%j.log"
    ;;
prior)
    i=$SLURM_ARRAY_TASK_ID
    exec mobs fit-prior "${inputs[@]}" --shard "$i/$shards" -o "$folder/prior.$i.npz"
    ;;
screen)
    i=$SLURM_ARRAY_TASK_ID
    exec mobs screen "${inputs[@]}" --shard "$i/$shards" -o "$folder/part.$i.tsv.gz" --prior "$folder"/prior.*.npz
    ;;
merge)
    exec mobs merge "$folder"/part.*.tsv.gz -o "$folder/result.tsv.gz"
    ;;
esac
