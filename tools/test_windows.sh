#!/usr/bin/env bash
# Run the tests with conda-forge's Python for Windows, under Wine.
# It needs Debian's wine and wine64, and micromamba. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$PWD/.windows
wine=/usr/lib/wine/wine64

for program in "$wine" wine micromamba; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing: install micromamba, and Debian's wine and wine64" >&2
        exit 2
    fi
done

# The override, the renamed file and the pipe at the end get round faults of Wine 8.
export WINEPREFIX=$folder/prefix WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;winedbg.exe=d'
if [ ! -e "$folder/installed" ] || [ pyproject.toml -nt "$folder/installed" ]; then
    rm -rf "$folder"
    mkdir "$folder"
    micromamba create --quiet --yes --platform win-64 --prefix "$folder/python" \
        --channel conda-forge python=3.12
    mv "$folder"/python/DLLs/_wmi.pyd{,.off}
    "${PYTHON:-python3}" -m venv "$folder/uv"
    "$folder/uv/bin/pip" install --quiet --disable-pip-version-check uv
    "$folder/uv/bin/uv" pip install --quiet --python-platform x86_64-pc-windows-msvc \
        --python-version 3.12 --only-binary :all: --target "$folder/python/Lib/site-packages" \
        --requirements pyproject.toml --extra dev
    wine wineboot --init
    wine winecfg -v win10
    touch "$folder/installed"
fi

# The tests start the package from other folders too.
PYTHONPATH=Z:$PWD "$wine" "$folder/python/python.exe" -m pytest -p no:cacheprovider "$@" </dev/null 2>&1 | cat
