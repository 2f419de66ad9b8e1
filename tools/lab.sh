# Shell functions for a three-namespace iSCSI test bed; source this file from bash, as root.
#
#   initiator 192.0.2.2 ---- router (drops, shapes) ---- target 198.51.100.2
#
# Debian packages: tgt qemu-utils qemu-block-extra tcpdump iproute2 nftables ethtool
# Nothing leaves the namespaces, and bed_start arranges for them to go when the shell exits.

BED=iscsisync$$
BED_IQN=iqn.2026-01.test.example:disk1
LUN_V4=iscsi://198.51.100.2/$BED_IQN/1
BED_RECORDERS=()

inside() { local host=$1; shift; ip netns exec "$BED-$host" "$@"; }
tgt_admin() { inside target tgtadm -C "$(($$ % 30000))" --lld iscsi "$@"; }

# bed_attach HOST IPV4_PREFIX IPV6_PREFIX: cable HOST to the router.
bed_attach() {
    local host=$1 v4=$2 v6=$3 end
    ip link add wire netns "$BED-$host" type veth peer name "$host" netns "$BED-router"
    for end in "$host wire 2" "router $host 1"; do
        set -- $end
        inside "$1" ip address add "$v4.$3/24" dev "$2"
        inside "$1" ip address add "$v6::$3/64" dev "$2" nodad
        inside "$1" ethtool -K "$2" tx off tso off gso off gro off >/dev/null
        inside "$1" ip link set "$2" up
    done
    inside "$host" sysctl -qw net.ipv4.tcp_no_metrics_save=1
}

# bed_start DISK_FILE: build the network and export the file as LUN 1.
bed_start() {
    local host
    trap bed_stop EXIT
    for host in initiator router target; do
        ip netns add "$BED-$host"
        inside "$host" ip link set lo up
    done
    bed_attach initiator 192.0.2 2001:db8:1
    bed_attach target 198.51.100 2001:db8:2
    inside router sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    inside router nft add table inet bed
    inside router nft 'add chain inet bed lossy { type filter hook forward priority 0; }'
    bed_congestion cubic
    ip netns exec "$BED-target" tgtd --foreground -C "$(($$ % 30000))" &>/dev/null &
    BED_TGTD=$!
    while ! tgt_admin --mode target --op show &>/dev/null; do sleep 0.1; done
    tgt_admin --mode target --op new --tid 1 --targetname "$BED_IQN"
    tgt_admin --mode logicalunit --op new --tid 1 --lun 1 --backing-store "$1"
    tgt_admin --mode target --op bind --tid 1 --initiator-address ALL
}

bed_stop() {
    local host
    kill -KILL ${BED_TGTD:-} "${BED_RECORDERS[@]}" 2>/dev/null || true
    wait 2>/dev/null || true
    for host in initiator router target; do ip netns delete "$BED-$host" || true; done
}

# bed_congestion cubic|reno|bbr
bed_congestion() {
    inside initiator ip route replace default via 192.0.2.1 congctl "$1"
    inside initiator ip -6 route replace default via 2001:db8:1::1 congctl "$1"
    inside target ip route replace default via 198.51.100.1 congctl "$1"
    inside target ip -6 route replace default via 2001:db8:2::1 congctl "$1"
}

# bed_loss N: drop N in 100,000 of the packets big enough to hold disk data.
bed_loss() {
    inside router nft flush chain inet bed lossy
    if (($1 > 0)); then
        inside router nft "add rule inet bed lossy meta length > 200 numgen random mod 100000 < $1 drop"
    fi
}

# bed_rate RATE: shape both directions, for example to 200mbit.
bed_rate() {
    local port
    for port in initiator target; do
        inside router tc qdisc replace dev $port root tbf rate "$1" burst 4k limit 16m
    done
}

# bed_key NAME VALUE: set a login key on the target.
bed_key() { tgt_admin --mode target --op update --tid 1 --name "$1" --value "$2"; }

# bed_reads URL COUNT SIZE DEPTH
bed_reads() { inside initiator qemu-img bench -f raw -c "$2" -s "$3" -d "$4" "$1" >/dev/null; }

# bed_write IMAGE URL
bed_write() { inside initiator qemu-img convert -n -S 0 -f raw -O raw "$1" "$2"; }

# bed_record initiator|target FILE ... bed_record_stop
bed_record() {
    local log
    log=$(mktemp)
    ip netns exec "$BED-$1" tcpdump -Z root -B 1000000 -i wire -w "$2" tcp port 3260 2>"$log" &
    BED_RECORDERS+=($!)
    while ! grep -q listening "$log"; do sleep 0.1; done
    rm "$log"
}

bed_record_stop() {
    sleep 1.5 # tcpdump hands over its last block only after a one-second timeout
    kill -TERM "${BED_RECORDERS[@]}"
    wait "${BED_RECORDERS[@]}"
    BED_RECORDERS=()
}
