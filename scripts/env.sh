# Sourced by the other scripts: go to the repository's root and use its .venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
VENV=$PWD/.venv

# A sourced ROS installation must not mix with the one in .venv.
unset PYTHONPATH LD_LIBRARY_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH RMW_IMPLEMENTATION
unset ROS_DISTRO ROS_LOCALHOST_ONLY ROS_STATIC_PEERS ROS_DISCOVERY_SERVER
unset _ROS_WHEELS_BOOTSTRAP_COMPLETE
export AMENT_PREFIX_PATH=$VENV
export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
export PIP_DISABLE_PIP_VERSION_CHECK=1

# quietly COMMAND...: show the command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) || { printf '%s\n' "$output" >&2; return 1; }
}

# step ENV NAME "FILES" COMMAND...: run the command unless it has succeeded in this virtual
# environment with those files as they are now.
step() {
  local stamp=$1/.done-${2// /-} name=$2 digest
  # shellcheck disable=SC2086
  digest=$({ echo "$PWD"; cat $3 </dev/null; } | cksum)
  shift 3
  [[ -f $stamp && $(<"$stamp") == "$digest" ]] && return
  echo "Setting up $name ..." >&2
  quietly "$@"
  echo "$digest" >"$stamp"
}

# The files that the installed package has to be rebuilt for.
build_inputs() {
  find setup.py dq_sync_ros -name setup.py -o -name '*.pyx' -o -name '*.px[id]' | sort
}
