#!/bin/sh
# Install an image's environment: sh build.sh VENV SITE
# The folder SITE may hold wheels/, torch/, certificate.pem and pip.conf. None enters the image.
set -eu
here=$(dirname "$0")
venv=$1
site=$2

filled() {
    [ -n "$(ls -A "$1" 2>/dev/null)" ]
}

if filled "$site/wheels"; then export PIP_FIND_LINKS="$site/wheels"; fi
if filled "$site/torch"; then export TORCH_WHEELS="$site/torch"; fi
if [ -s "$site/certificate.pem" ]; then export PIP_CERT="$site/certificate.pem"; fi
if [ -s "$site/pip.conf" ]; then export PIP_CONFIG_FILE="$site/pip.conf"; fi

PIP_NO_CACHE_DIR=1 sh "$here/../install.sh" "$venv"
sh "$here/finish.sh" "$venv"
