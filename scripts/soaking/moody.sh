#!/bin/sh
# A function that only forwards. How it starts depends on its host's mood: see moods.py.
instance=$(basename "$(dirname "$NCP_PARAMS_FILE")")
mood=/run/ncp-lab/$(echo "$instance" | cut -d- -f2)

if [ -e "$mood.sick" ]; then
    echo "this host is sick"
    exit 1
fi
echo "$instance" >>/run/ncp-lab/moody.log
while [ -e "$mood.slow" ]; do sleep 0.02; done
echo ready
exec sleep infinity
