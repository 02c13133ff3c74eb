# shellcheck shell=bash
# Damage shipped DLLs and count what the check misses: [--short] [--seed N] [FILE...]
export DAMAGE_FULL=1 DAMAGE_SEED='' DAMAGE_FILES=''
while (($#)); do
  case $1 in
    --short) DAMAGE_FULL='' ;;
    --seed)
      [[ ${2:-} =~ ^[0-9]+$ ]] || fail "--seed takes a number"
      DAMAGE_SEED=$2
      shift
      ;;
    -*) fail "usage: ./run damage [--short] [--seed N] [FILE...]" ;;
    *) DAMAGE_FILES+=" $1" ;;
  esac
  shift
done
./run real-world --fetch-only
for name in $DAMAGE_FILES; do
  [[ -f target/real-world/files/$name ]] || fail "target/real-world/files has no $name"
done
tool_tests damage:: --nocapture
