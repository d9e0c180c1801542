#!/bin/bash
# Trains on one or several nodes, and requeues itself when its time runs out.
#
#   sbatch [--nodes=N] --gres=gpu:1 scripts/train.sbatch PROBLEM [OPTIONS of maid-torch train]
#
# Activate the Python environment first: the job inherits it. --out or RUN chooses the run folder,
# which every node must see. Sites differ in how GPUs are asked for (--gres or --gpus-per-node), and
# the two conflict, so this script asks for none. It starts a process for each that it gets.

#SBATCH --job-name=maid-torch
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120

set -u
# One element of an array has the array's own ID, which by itself would stand for all elements.
job=$SLURM_JOB_ID
[[ -v SLURM_ARRAY_TASK_ID ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# "B:" sends the warning to this shell alone. Pass it on as SIGTERM, which torchrun forwards to its
# workers; without --batch or --full, scancel signals the job's steps and spares this shell.
warned=0
trap 'warned=1; scancel --signal=TERM "$job"' USR1

run=${RUN:-} config= arguments=()
while (($#)); do
    case $1 in
        --out) run=${2:?--out needs a folder} && shift ;;
        --out=*) run=${1#--out=} ;;
        --config) config=${2:-} ;;&
        --config=*) config=${1#--config=} ;;&
        *) arguments+=("$1") ;;
    esac
    shift
done
if [[ ! $run && -f $config ]] && grep -Eq '^out *: *[^ ~#]' "$config" && ! grep -Eq '^out *: *null' "$config"; then
    echo "This script must know the run folder. Give the \`out\` of $config as --out." >&2
    exit 2
fi
run=${run:-runs/slurm-$SLURM_JOB_ID} # A requeued job keeps its ID.
run=${run/#\~\//${HOME:-}/}

head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
processes=${PROCESSES:-$(python -c 'import torch; print(max(1, torch.cuda.device_count()))')}
cpus=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_ON_NODE:-1}}
# Left to itself, torchrun gives each of several ranks one thread.
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((cpus > processes ? cpus / processes : 1))}

# What an earlier attempt left says nothing of this one.
contents() { cat "$run/$1" 2>/dev/null; }
old_summary=$(contents summary.json)
old_history=$(contents history.csv | tail -n +2)

# torchrun answers SIGTERM with a traceback, although its workers have stopped in good order.
without_that_traceback() {
    awk '
        /^Traceback/ { printf "%s", held; held = $0 "\n"; fflush(); next }
        held && /^ / { held = held $0 "\n"; next }
        held && /SignalException/ { held = ""; next }
        /Received .* death signal|closing signal SIGTERM/ { next }
        { printf "%s%s\n", held, $0; held = ""; fflush() }
        END { printf "%s", held }' >&2
}

if ((!warned)); then
    # A node's torchrun does not notice that another has failed, so --wait ends the rest. That
    # leaves them time to save and to report, which --kill-on-bad-exit would not.
    srun --kill-on-bad-exit=0 --wait=60 --cpus-per-task="$cpus" torchrun \
        --nnodes="$SLURM_JOB_NUM_NODES" \
        --nproc-per-node="$processes" \
        --rdzv-backend=c10d \
        --rdzv-id="$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}" \
        --rdzv-endpoint="$head_node:$((20000 + SLURM_JOB_ID % 10000))" \
        -m -- maid_torch train "${arguments[@]}" --out "$run" --resume \
        2> >(without_that_traceback) &
    step=$! # A shell runs no trap while a command is in the foreground.
    wait "$step"
    code=$?
    if ((!warned)); then
        rm -f "$run/.stalled"
        exit "$code"
    fi
    wait "$step" # The trap cut the first wait short.
fi

# torchrun hides its workers' exit codes, so ask the run folder how far this attempt came.
summary=$(contents summary.json)
[[ $summary == "$old_summary" ]] && summary=
ended='"status": "(converged|settled|budget spent|precision limit|time limit)"'
stalled_before=0
[[ -e $run/.stalled ]] && stalled_before=1 && rm "$run/.stalled"
if [[ $summary =~ $ended ]]; then
    exit 0
elif [[ $summary == *'"status": "failed"'* ]]; then
    exit 1 # As when it made no progress twice. Another attempt would fare no better.
elif [[ $summary || $(contents history.csv | tail -n +2) != "$old_history" ]]; then
    echo "The time is nearly up. The run is saved, and the job is requeued to go on."
elif ((!stalled_before)) && mkdir -p "$run" && touch "$run/.stalled"; then
    echo "The time is nearly up, and this attempt has saved nothing. The job is requeued once more."
else
    echo "Two attempts in a row were stopped before they had saved anything. Ask for more --time." >&2
    exit 1
fi
scontrol requeue "$job"
