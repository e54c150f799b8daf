#!/bin/bash
# Make .venv, with a torch build that has code for this machine's GPU.
#
#   CMM_GPU=v100|t4|none|8.6   the GPU, or its compute capability, where nvidia-smi cannot see it
#   PYTHON=python3.12          the Python to make .venv with
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

TORCH=2.13.0
python=${PYTHON:-python3}

say() { echo "$*" >&2; }
refuse() {
    say "error: $*"
    exit 2
}

# Sets `capabilities` (70 for sm_70), and `driver` if the GPU is in this machine.
find_gpus() {
    capabilities=() driver=
    case ${CMM_GPU:-} in
        none) ;;
        [vV]100) capabilities=(70) ;;
        [tT]4) capabilities=(75) ;;
        [0-9].[0-9] | [0-9][0-9].[0-9]) capabilities=("${CMM_GPU/./}") ;;
        "") ask_nvidia_smi ;;
        *) refuse "CMM_GPU=$CMM_GPU is not v100, t4, none or a compute capability such as 8.6" ;;
    esac
}

ask_nvidia_smi() {
    local listed capability
    # Login nodes often have the program and no driver.
    listed=$(nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null) || return 0
    [[ $listed =~ ^([0-9]+)\. ]] || return 0
    driver=${BASH_REMATCH[1]}
    require_driver 525 # an older one may not know the next question
    listed=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader) || listed=unknown
    for capability in ${listed:-unknown}; do
        [[ $capability =~ ^[0-9]+\.[0-9]$ ]] ||
            refuse "nvidia-smi gives no compute capability; name the GPU, as in CMM_GPU=v100"
        capabilities+=("${capability/./}")
    done
}

require_driver() {
    [[ -z $driver ]] || ((driver >= $1)) ||
        refuse "torch $TORCH needs NVIDIA driver $1 or newer for this GPU, and this is $driver." \
            "Have it updated, or set CMM_GPU=none to use the CPU"
}

# CUDA 12.6 has sm_50 to sm_90 and CUDA 13.0 sm_75 to sm_120. The older is taken where both would
# do: it needs no new driver, and one .venv then serves V100 and T4 nodes alike.
choose_build() {
    local capability oldest=999 newest=0
    build=
    ((${#capabilities[@]})) || return 0
    for capability in "${capabilities[@]}"; do
        oldest=$((capability < oldest ? capability : oldest))
        newest=$((capability > newest ? capability : newest))
    done
    if ((oldest >= 50 && newest < 100)); then
        build=cu126
    elif ((oldest >= 75)); then
        build=cu130
        require_driver 580
    else
        refuse "no build of torch $TORCH runs on all of these GPUs (sm_$oldest to sm_$newest)." \
            "Name the one to use, as in CMM_GPU=v100, or set CMM_GPU=none"
    fi
}

require_python() {
    local version
    version=$("$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null) ||
        refuse "cannot run $1. $2"
    ((${version%.*} == 3 && ${version#*.} >= 11)) ||
        refuse "cmm-dist needs Python 3.11 or newer, and $1 is $version. $2"
}

# torch's wheels are manylinux_2_28. pip alone would say that no such version of torch exists.
require_glibc() {
    [[ $(getconf GNU_LIBC_VERSION 2>/dev/null) =~ ^glibc\ 2\.([0-9]+) ]] || return 0
    ((BASH_REMATCH[1] >= 28)) ||
        refuse "torch $TORCH needs glibc 2.28 or newer, and this system has 2.${BASH_REMATCH[1]}." \
            "Use a newer node, or a container with Debian 12 or Rocky Linux 8"
}

require_glibc
find_gpus
choose_build

if [[ -x .venv/bin/pip ]]; then
    require_python .venv/bin/python "Remove .venv and run this again"
else
    require_python "$python" "Install or \`module load\` a newer one, or set PYTHON=python3.12"
    "$python" -m venv .venv ||
        refuse "$python cannot make .venv, for the reason above. On Debian, install python3-venv"
fi

# Debian 12 seeds pip 23.0, which discards Jinja2 and typing_extensions as PyTorch's index spells them.
.venv/bin/pip install "pip>=23.2.1"

# torch comes first, or the project's own requirement would pull the newest default build.
if [[ -n $build ]]; then
    say "installing torch $TORCH+$build"
    .venv/bin/pip install "torch==$TORCH+$build" --index-url "https://download.pytorch.org/whl/$build"
else
    if [[ -z ${CMM_GPU:-} ]]; then
        say "no GPU found. On the login node of a cluster, run \`make setup CMM_GPU=v100\` (or t4)"
    fi
    .venv/bin/pip install "torch==$TORCH"
fi
.venv/bin/pip install -e '.[dev]'
say "ready: source .venv/bin/activate"
