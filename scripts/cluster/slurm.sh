#!/usr/bin/env bash
#SBATCH --mem=2G
#SBATCH --time=01:00:00
#
# A sharded run as Slurm jobs: an array of shards, then merge. A screen first needs an array of fit-prior.
#
#   bash slurm.sh [screen] BASELINE GENOTYPES FOLDER SHARDS [CONFIG.toml]
#   bash slurm.sh cis|trans EXPRESSION GENOTYPES FOLDER SHARDS [CONFIG.toml] [FLAG...]
#
# The result is FOLDER/result.tsv.gz for a screen, and otherwise has the prefix FOLDER/result. The merge
# job's ID is printed. After a failure, run the same command again: it submits only the shards that have no
# output, and those of cis and trans go on from where they stopped. Choose a partition, account or memory
# with sbatch's variables, such as SBATCH_PARTITION, a shard's cores with MOBS_CORES (2 by default), and
# mobs's flags in CONFIG.toml.
set -euo pipefail

usage() {
    echo "usage: bash slurm.sh [screen] BASELINE GENOTYPES FOLDER SHARDS [CONFIG.toml]" >&2
    echo "       bash slurm.sh cis|trans EXPRESSION GENOTYPES FOLDER SHARDS [CONFIG.toml] [FLAG...]" >&2
    exit 2
}

stage=submit
if [[ ${1:-} == --stage ]]; then
    stage=$2
    shift 2
fi
arguments=("$@")
command=screen
if [[ ${1:-} =~ ^(screen|cis|trans)$ && ! -f $1 ]]; then # a baseline may have any name
    command=$1
    shift
fi
if (($# < 4)) || [[ ! $4 =~ ^[1-9][0-9]*$ ]]; then
    usage
fi
response=$1 genotypes=$2 folder=$3 shards=$4 config=
shift 4
if (($#)) && [[ $1 != -* ]]; then
    config=$1
    shift
fi
if (($#)) && [[ $command == screen || $1 != -* ]]; then
    usage
fi
inputs=("$response" "$genotypes" ${config:+--config "$config"} "$@")

# submit STAGE AFTER [SBATCH OPTION...] prints the job's ID. AFTER is a job's ID, or empty.
submit() {
    sbatch --parsable --job-name="mobs-$1" --cpus-per-task="${MOBS_CORES:-2}" --output="$folder/logs/$1.%A.%a.log" \
        ${2:+--dependency="afterok:$2" --kill-on-invalid-dep=yes} "${@:3}" \
        "${BASH_SOURCE[0]}" --stage "$1" "${arguments[@]}" | cut -d';' -f1
}

# missing STEM SUFFIX [SUFFIX] lists the shards that lack FOLDER/STEM.I.SUFFIX. mobs names only whole files.
missing() {
    for i in $(seq "$shards"); do
        [[ -e $folder/$1.$i.$2 && -e $folder/$1.$i.${3:-$2} ]] || echo "$i"
    done | paste -sd,
}

# stamp_inputs describes every file that the run reads, so that finished shards can't outlive a change to one.
# mobs lists them, sidecars and those of the settings included. A large one is known by its size and time.
stamp_inputs() {
    mobs "$command" "${inputs[@]}" -o "$folder/result" --list-inputs | while IFS= read -r path; do
        if [[ ! -f $path ]]; then
            echo "$path: no such file or PLINK set: check the path" >&2
            exit 1
        elif [[ $path == "$response" ]] || (($(stat -Lc %s -- "$path") < 10 ** 8)); then
            cksum -- "$path"
        else
            TZ=UTC stat -Lc '%s %y %n' -- "$path"
        fi
    done
}

case $stage in
submit)
    run=$(printf '%s\n' "${arguments[@]}" && stamp_inputs)
    mkdir -p "$folder/logs"
    if [[ -e $folder/run.txt && $(<"$folder/run.txt") != "$run" ]]; then
        echo "$folder holds a run with other inputs: choose another FOLDER, or empty this one" >&2
        exit 1
    fi
    echo "$run" >"$folder/run.txt"
    job=
    if [[ $command == screen ]]; then
        todo=$(missing prior npz)
        [[ -z $todo ]] || job=$(submit prior "$job" --array="$todo")
        todo=$(missing part tsv.gz tsv.gz.json)
    else
        todo=$(missing part genes.tsv json)
    fi
    [[ -z $todo ]] || job=$(submit "$command" "$job" --array="$todo")
    [[ $command == trans ]] || MOBS_CORES=1 # only the merge of trans --independent has work to share out
    submit merge "$job" --output="$folder/logs/merge.%j.log"
    ;;
prior)
    i=$SLURM_ARRAY_TASK_ID
    exec mobs fit-prior "${inputs[@]}" --shard "$i/$shards" -o "$folder/prior.$i.npz"
    ;;
screen)
    i=$SLURM_ARRAY_TASK_ID
    exec mobs screen "${inputs[@]}" --shard "$i/$shards" -o "$folder/part.$i.tsv.gz" --prior "$folder"/prior.*.npz
    ;;
cis | trans)
    i=$SLURM_ARRAY_TASK_ID
    exec mobs "$command" "${inputs[@]}" --shard "$i/$shards" --resume -o "$folder/part.$i"
    ;;
merge)
    [[ $command == screen ]] || exec mobs merge "$folder"/part.*.genes.tsv -o "$folder/result"
    exec mobs merge "$folder"/part.*.tsv.gz -o "$folder/result.tsv.gz"
    ;;
esac
