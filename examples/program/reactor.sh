#!/bin/sh
# A batch reactor in which A turns into the product B, and B spoils into C. Heat speeds up both.
# One step is an hour. Try it alone: sh reactor.sh --temperature=350 --catalyst=none
set -eu

loading=0
for argument; do
    case $argument in
        --temperature=*) temperature=${argument#*=} ;;
        --catalyst=*) catalyst=${argument#*=} ;;
        --loading=*) loading=${argument#*=} ;;
    esac
done

# Go on from the checkpoint, if there is one.
a=1 b=0
if [ -n "${RAYBO_LOAD:-}" ]; then
    read -r a b <"$RAYBO_LOAD/state"
fi

LC_ALL=C awk -v t="$temperature" -v catalyst="$catalyst" -v loading="$loading" -v a="$a" -v b="$b" \
    -v start="${RAYBO_START:-0}" -v stop="${RAYBO_STOP:-12}" 'BEGIN {
    make = 0.10 * exp(4000 * (1 / 350 - 1 / t)) * (1 + (catalyst == "platinum" ? 6 : 2) * loading)
    spoil = 0.03 * exp(9000 * (1 / 350 - 1 / t)) * (1 + 8 * loading ^ 2)
    for (hour = start + 1; hour <= stop; hour++) {
        for (tick = 0; tick < 1000; tick++) {
            b += (make * a - spoil * b) / 1000
            a -= make * a / 1000
        }
        printf "raybo: value=%.6f step=%d waste=%.6f\n", b, hour, 1 - a - b
    }
    if ("RAYBO_SAVE" in ENVIRON)
        printf "%.17g %.17g\n", a, b > (ENVIRON["RAYBO_SAVE"] "/state")
}'
