#!/bin/bash
# Makes the package from built programs, and prints its path. Run it from the checkout's root.
#   assemble.sh PROGRAMS DESTINATION
set -euo pipefail
programs=$1 destination=$2 here=tools/packaging
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/carpool
umask 022

put() { install -D --mode=644 --target-directory="$root/$1" "${@:2}"; }

install -D --strip --target-directory="$root/usr/bin" "$programs"/proxy/carpool \
  "$programs"/tools/load/carpool-load "$programs"/tools/replicator/carpool-replicator
put etc/carpool $here/carpool.yaml $here/replicator.env
put usr/share/doc/carpool README.md
for folder in docs/*/; do put "usr/share/doc/carpool/$folder" "$folder"*; done
put usr/share/doc/carpool/examples examples/*.y*ml
install -D $here/upgrade.sh "$root/usr/lib/carpool/upgrade"
put DEBIAN $here/conffiles
install --target-directory="$root/DEBIAN" $here/{postinst,prerm,postrm}

mkdir -p "$root/lib/systemd/system" "$root/usr/share/man/man1"
for unit in carpool carpool-replicator; do
  cat "$here/$unit.service" $here/hardening.conf >"$root/lib/systemd/system/$unit.service"
done
for program in "$root"/usr/bin/*; do
  # The first line of --help is "NAME, what it is."
  summary=$("$program" --help | sed -n '1s/^[^ ]* \(.*\)\.$/\1/p')
  help2man --no-info --name="$summary" --include=$here/manual.h2m "$program" |
    gzip -9n >"$root/usr/share/man/man1/${program##*/}.1.gz"
done

version=$("$root/usr/bin/carpool" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps --warnings=0 -O "$root"/usr/bin/* | sed 's/^shlibs:Depends=//')
sed "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@LIBRARIES@/$libraries/" \
  $here/control >"$root/DEBIAN/control"

package=$destination/carpool_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
echo "$package"
