#!/usr/bin/env bash
# Record the benchmark's real captures into the folder $1. Needs root: see tools/lab.sh.
set -euo pipefail
source "$(dirname "$0")/../lab.sh"
mkdir -p "$1"
cd "$1"
head -c 384M /dev/urandom >source.img
truncate -s 384M disk.img
bed_start "$PWD/disk.img"

reference_workload() { # URL FILE
    bed_record initiator "$2"
    bed_write source.img "$1"
    bed_reads "$1" 3072 128k 8
    bed_reads "$1" 30000 4k 32
    bed_record_stop
}

reference_workload "$LUN_V4" reference.pcap

bed_record initiator small-io.pcap
bed_reads "$LUN_V4" 400000 512 32
bed_record_stop

bed_record initiator one-connection.pcap
bed_reads "$LUN_V4" 16 8k 4
bed_record_stop

bed_loss 1000
reference_workload "$LUN_V4" loss.pcap
rm source.img disk.img
