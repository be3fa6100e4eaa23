# Sourced by the scripts beside it: make_environment FOLDER REQUIREMENT [TORCH_VERSION [CONSTRAINTS]].

make_environment() {
    local folder=$1 requirement=$2 torch=${3:-2.13.0} constraints=${4:-} stamp
    stamp="$requirement $PWD $(cksum < pyproject.toml)"
    if [ "$(cat "$folder/.installed" 2>/dev/null)" != "$stamp" ]; then
        echo "Installing into $folder (once)..." >&2
        [ -x "$folder/bin/pip" ] || "${PYTHON:-python3}" -m venv "$folder"
        if [ "$(uname -s)" = Linux ] && ! nvidia-smi -L > /dev/null 2>&1; then
            # On Linux the default build brings gigabytes of CUDA. Ask pip's own sources first.
            "$folder/bin/pip" list --format freeze | grep -E "^torch==$torch(\.0)?(\+|$)" > /dev/null ||
                "$folder/bin/pip" install --quiet "torch==$torch+cpu" 2> /dev/null ||
                "$folder/bin/pip" install --quiet "torch==$torch+cpu" \
                    --index-url https://download.pytorch.org/whl/cpu
        fi
        echo "$constraints" > "$folder/constraints.txt"
        "$folder/bin/pip" install --quiet --constraint "$folder/constraints.txt" \
            --editable "$requirement"
        echo "$stamp" > "$folder/.installed"
    fi
    PATH="$(cd "$folder" && pwd)/bin:$PATH"
}

# Put COMMAND on the PATH, from conda-forge if need be: add_program COMMAND PACKAGE.
add_program() {
    local command=$1 package=$2 folder=$PWD/.venv-programs/$1 conda
    command -v "$command" > /dev/null && return
    if [ ! -x "$folder/bin/$command" ]; then
        conda=$(command -v micromamba || command -v mamba || command -v conda) || {
            echo "The tests need $command. Put it on the PATH, or micromamba to install it." >&2
            return 1
        }
        echo "Installing into $folder (once)..." >&2
        "$conda" create --yes --quiet --prefix "$folder" --override-channels \
            --channel conda-forge "$package"
    fi
    PATH="$PATH:$folder/bin"
}

# The tests run exported models in these. In one environment, each would load the other's ggml.
add_programs() {
    add_program llama-debug "llama.cpp>=9222=cpu*"
    add_program ollama "ollama=*=cpu*"
}
