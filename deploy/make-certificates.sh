#!/bin/sh
# Makes or renews certificates for MMS over TLS. See docs/security.md.
# The site's authority is made in FOLDER if it is not there yet.
set -eu
[ $# -ge 2 ] || { echo "usage: $0 FOLDER NAME...   (mgcc, and each IED's name in the SCD)" >&2; exit 2; }
folder=$1
shift
for name; do
    case $name in
        "" | ca | *[!A-Za-z0-9_]*) echo "'$name': use letters, digits and _, and not 'ca'" >&2; exit 2 ;;
    esac
done
umask 077
mkdir -p -- "$folder"
cd -- "$folder"

# issue FILE DAYS SUBJECT OPTIONS...: an earlier pair is replaced only once the new one is whole.
issue() {
    file=$1 days=$2 subject=$3
    shift 3
    said=$(openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
        -days "$days" -subj "/CN=$subject" -keyout "$file.key.new" -out "$file.crt.new" "$@" 2>&1) ||
        { echo "$said" >&2; rm -f "$file.key.new" "$file.crt.new"; exit 1; }
    chmod 644 "$file.crt.new"
    mv "$file.key.new" "$file.key"
    mv "$file.crt.new" "$file.crt"
    echo "$folder/$file.crt $(openssl x509 -in "$file.crt" -noout -enddate)"
}

[ -e ca.crt ] || [ -e ca.key ] || issue ca 7300 "Microgrid authority $(openssl rand -hex 4)" \
    -addext basicConstraints=critical,CA:TRUE,pathlen:0 -addext keyUsage=critical,keyCertSign \
    -addext subjectKeyIdentifier=hash
for name; do
    issue "$name" "${DAYS:-1825}" "$name" -CA ca.crt -CAkey ca.key \
        -addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature \
        -addext extendedKeyUsage=serverAuth,clientAuth -addext authorityKeyIdentifier=keyid
done
