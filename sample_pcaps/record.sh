#!/usr/bin/env bash
# Record captures like the samples into the folder $1. Needs root: see tools/lab.sh.
set -euo pipefail
source "$(dirname "$0")/../tools/lab.sh"
mkdir -p "${1:?give a folder to record into}"
cd "$1"
truncate -s 16M disk.img
seq -w 1 262144 | sed 's/$/./' >written.img # 2 MiB that compress well, with no two blocks alike
sha256sum written.img | cut -d' ' -f1 >written.sha256
bed_start "$PWD/disk.img"
bed_rate 200mbit

bed_record initiator reads.pcap
bed_reads "$LUN_V4" 1000 8k 32
bed_record_stop

bed_loss 1000
bed_record initiator reads-loss-at-initiator.pcap
bed_record target reads-loss-at-target.pcap
bed_reads "$LUN_V4" 1000 8k 32
bed_record_stop

bed_record target write-loss-at-target.pcap
bed_write written.img "$LUN_V4"
bed_record_stop

bed_key HeaderDigest CRC32C
bed_record initiator header-digest-loss.pcap
bed_reads "$LUN_V4" 300 8k 16
bed_record_stop

gzip -9nf reads.pcap reads-loss-at-{initiator,target}.pcap write-loss-at-target.pcap header-digest-loss.pcap
rm disk.img written.img
