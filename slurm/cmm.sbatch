#!/bin/bash
# sbatch [Slurm's flags] slurm/cmm.sbatch [--config FILE] [key=value ...]
# sbatch [Slurm's flags] slurm/cmm.sbatch eval MODEL DATA [flags of cmm eval]
# sbatch [Slurm's flags] slurm/cmm.sbatch check [--dir FOLDER]
#
# No resources are named here, since a cluster refuses those that it lacks. Give them as flags:
#   sbatch -N 2 --gres=gpu:4 --cpus-per-task=8 --mem=32G --time=12:00:00 slurm/cmm.sbatch
# docs/clusters.md has the rest.
#
#SBATCH --job-name=cmm
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@180

set -euo pipefail
trap '' USR1 # it would end the job before Python has its handler

if [[ -z ${SLURM_JOB_ID:-} ]]; then
    echo "error: submit this script with sbatch. Without Slurm, use \`cmm train\`" >&2
    exit 2
fi

# Slurm runs a copy of this file, so its own path says nothing of where the project is.
find_python() {
    local folder
    for folder in "$PWD" "${SLURM_SUBMIT_DIR:-$PWD}"; do
        while [[ $folder == /?* ]]; do
            if [[ -x $folder/.venv/bin/cmm ]]; then
                echo "$folder/.venv/bin/python"
                return
            fi
            folder=${folder%/*}
        done
    done
    command -v python3 || echo python3
}

python=${CMM_PYTHON:-$(find_python)}
if ! "$python" -c 'import cmm_dist, pydantic' 2>/dev/null; then
    echo "error: $python on $HOSTNAME cannot import cmm-dist. Run \`make setup\` and submit from" \
        "the checkout, activate its environment, or set CMM_PYTHON to that environment's python" >&2
    exit 2
fi
exec "$python" -m cmm_dist slurm-job "$@"
