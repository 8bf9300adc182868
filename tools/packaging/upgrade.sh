#!/bin/sh
# Has the running service hand its clients to the program that is installed now.
# Arguments go to systemctl, as in `upgrade --user`.
set -eu
systemctl "$@" is-active --quiet carpool.service || exit 0
case $(systemctl "$@" show --value --property=StatusText carpool.service) in
  *SIGUSR2*) ;;
  *) exec systemctl "$@" try-restart carpool.service ;; # that release would die of the signal
esac
old=$(systemctl "$@" show --value --property=MainPID carpool.service)
systemctl "$@" kill --kill-who=main --signal=SIGUSR2 carpool.service
for _ in $(seq 250); do
  case $(systemctl "$@" show --value --property=MainPID carpool.service) in
    "$old") sleep 0.1 ;;
    0) break ;;
    *) exit 0 ;;
  esac
done
echo "The new carpool has not taken over. See journalctl -u carpool, then run $0 again." >&2
exit 1
