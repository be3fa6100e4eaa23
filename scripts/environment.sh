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
