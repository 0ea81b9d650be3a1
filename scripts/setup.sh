# Sourced by the other scripts. `set_up [EXTRA]` makes .venv and installs the project in it, unless
# that was already done for this pyproject.toml at this place. It logs to standard error.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv="$root/.venv"

set_up() {
  local extra=${1:-}
  local stamp="$venv/installed${extra:+-$extra}" wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  if [ -x "$venv/bin/python" ] && [ -f "$stamp" ] && [ "$(<"$stamp")" = "$wanted" ]; then
    return
  fi
  {
    echo "Setting up $venv${extra:+ with the $extra tools}; this takes a few minutes, once."
    [ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv --clear "$venv"
    # The kernels compile while the rest installs. Should that fail, they do on first use.
    "$venv/bin/python" -m pip install --quiet numba
    "$venv/bin/python" "$root/scripts/compile_kernels.py" &
    "$venv/bin/python" -m pip install --quiet --editable "$root${extra:+[$extra]}"
    wait $! || true
  } >&2
  echo "$wanted" | tee "$venv/installed" >"$stamp"
}

java_is_recent() {
  local java=${JAVA_HOME:+$JAVA_HOME/bin/}java version
  java=$(command -v "$java") || return 1
  # Starting a JVM to ask takes a noticeable time, so an answer is kept until Java changes.
  [ "$venv/java-checked" -nt "$java" ] && return
  version=$("$java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p' | head -n 1)
  [ "${version:-0}" -ge 17 ] && touch "$venv/java-checked"
}

need_java() {
  java_is_recent && return
  if command -v apt-get >/dev/null && [ "$(id -u)" = 0 ]; then
    echo "Installing Java for Spark." >&2
    { apt-get update -qq && apt-get install -y -qq default-jre-headless; } >&2 || true
    java_is_recent && return
  fi
  local command="sudo apt-get install default-jre-headless"
  [ "$(uname)" = Darwin ] && command="brew install --cask temurin@17"
  echo "Spark needs Java 17 or later (on PATH, or at JAVA_HOME). Install it with: $command" >&2
  exit 1
}
