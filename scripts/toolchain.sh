# Finds Python and uv. Source it from the root of the checkout.

fail() {
    echo "$*" >&2
    exit 1
}

# is_python PROGRAM VERSION...: does it run, and is it one of these versions?
is_python() (
    program=$1
    shift
    "$program" -c 'import sys; sys.exit("%d.%d" % sys.version_info[:2] not in sys.argv[1:])' \
        "$@" >/dev/null 2>&1
)

# find_python VERSION...: print a Python of one of these versions.
# Each candidate is run, because a pyenv shim can be on PATH and still fail.
find_python() (
    for version in "$@"; do
        for candidate in "python$version" python3 python \
            "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python; do
            if is_python "$candidate" "$version"; then
                exec "$candidate" -c 'import sys; print(sys.executable)'
            fi
        done
    done
    exit 1
)

# Print a uv that runs. If there is none, pip puts one in .venv-uv.
find_uv() (
    own=$PWD/.venv-uv
    for candidate in uv "$own/bin/uv"; do
        if "$candidate" --version >/dev/null 2>&1; then
            echo "$candidate"
            exit
        fi
    done
    pip="-m pip install --quiet --disable-pip-version-check"
    for python in python3 python "$(find_python 3.12 3.11 || true)"; do
        if "$python" -m pip --version >/dev/null 2>&1; then
            PIP_ROOT_USER_ACTION=ignore "$python" $pip --upgrade --target "$own" uv >&2 || continue
        elif "$python" -m venv "$own" >/dev/null 2>&1; then
            "$own/bin/python" $pip uv >&2 || continue
        else
            continue
        fi
        echo "$own/bin/uv"
        exit
    done
    fail "Could not install uv with pip. Install uv, or Python 3.12 with pip, and try again."
)

# make_venv DIRECTORY: create an environment on a Python that Bytewax supports.
# If the machine has none, uv fetches one.
make_venv() (
    uv=$(find_uv) || exit
    "$uv" venv --quiet --python "$(find_python 3.12 3.11 || echo 3.12)" "$1" ||
        fail "Could not create $1 on Python 3.11 or 3.12. Install one of them, and try again."
)
