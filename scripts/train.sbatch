#!/bin/bash
# Trains on one or several nodes, and requeues itself when its time runs out.
#
#   sbatch [--nodes=N] --gres=gpu:1 scripts/train.sbatch PROBLEM [OPTIONS of maid-torch train]
#
# Activate the Python environment first: the job inherits it. Set RUN to choose the run folder,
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
run=${RUN:-runs/slurm-$SLURM_JOB_ID} # A requeued job keeps its ID.
head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
processes=${PROCESSES:-$(python -c 'import torch; print(max(1, torch.cuda.device_count()))')}

# "B:" sends the warning to this shell alone. Pass it on as SIGTERM, which torchrun forwards to its
# workers; without --batch or --full, scancel signals the job's steps and spares this shell.
warned=0
trap 'warned=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1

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

# A shell runs no trap while a command is in the foreground.
srun --kill-on-bad-exit=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" torchrun \
    --nnodes="$SLURM_JOB_NUM_NODES" \
    --nproc-per-node="$processes" \
    --rdzv-backend=c10d \
    --rdzv-id="$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}" \
    --rdzv-endpoint="$head_node:$((20000 + SLURM_JOB_ID % 10000))" \
    -m -- maid_torch train "$@" --out "$run" --resume 2> >(without_that_traceback) &
step=$!

wait "$step"
code=$?
if ((warned)); then
    wait "$step" # The trap cut the first wait short.
    # torchrun hides its workers' exit codes, so ask the summary whether the run had ended anyway.
    if grep -Eqs '"status": "(converged|budget spent|precision limit|time limit)"' "$run/summary.json"; then
        exit 0
    fi
    if grep -qs '"status": "failed"' "$run/summary.json"; then
        exit 1 # As when it made no progress twice. Another attempt would fare no better.
    fi
    echo "The time is nearly up. The run is saved, and the job is requeued to go on."
    scontrol requeue "$SLURM_JOB_ID"
    exit
fi
exit "$code"
