# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_rqcast_global_optspecs
    string join \n v/verbose q/quiet h/help V/version
end

function __fish_rqcast_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_rqcast_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_rqcast_using_subcommand
    set -l cmd (__fish_rqcast_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c rqcast -n "__fish_rqcast_needs_command" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_needs_command" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_needs_command" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_needs_command" -s V -l version -d 'Print version'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "send" -d 'Send files, directories, disks or streams to any number of hosts'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "recv" -d 'Receive files into a directory, onto a disk or into a pipe'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "relay" -d 'Take one copy from a sender at another site, and multicast it here'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "daemon" -d 'Run the senders, receivers and relays of a config file'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "status" -d 'Show what the daemon is doing'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "pause" -d 'Have the daemon\'s senders send no data for now'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "resume" -d 'Have the daemon\'s senders go on after a pause'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "rate" -d 'Change the speed of the daemon\'s senders'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "rollback" -d 'Go back to the previous release of a tree'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "audit" -d 'List which files of a hot folder have arrived, and which are missed'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "doctor" -d 'Check this host\'s network, and say how to cure what is wrong'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "keygen" -d 'Make a signing key or a shared secret'
complete -c rqcast -n "__fish_rqcast_needs_command" -f -a "demo" -d 'Send a file to three receivers on this machine, through loss'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l rate -d 'The speed in bits a second, such as 200M; `auto` follows the slowest host, and `max` has no limit [default: 50M]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l hosts -d 'Wait for these hosts, by name or address, and say how each has fared; @FILE has one on each line' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l expect -d 'Stop when this many hosts have everything, and send only what hosts say is missing' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l group -d 'Send to this multicast group or host; repeatable [default: 239.1.1.1:4001]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l listen -d 'Also serve the receivers and relays that connect to this local address, such as 0.0.0.0:4002' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l name -d 'The name that the one PATH arrives under; needed for `-`' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l compress -d 'Compress with zstd, at level 3 or at a level from 1 to 19; receivers deliver the plain files' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l exclude -d 'Leave out what this pattern matches, as in .gitignore; repeatable' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l exclude-from -d 'Leave out what the patterns in this file match; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l wait -d 'Give up on hosts that have not been heard after this long [default: 60s with --hosts or --drop-after]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l drop-after -d 'Give up on a host that makes no progress, or lacks space, for this long [default: 60s with --hosts, --wait or --stream]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l repair -d 'Stop after the files and this much repair data, such as 25% [default: send repair without end]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l duration -d 'Stop after this long, such as 10m' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l since -d 'Send first what has changed since this old version of the file or tree; with --repair, send only that' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l watch -d 'Send what is in this directory, and what is put there later' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l settle -d 'With --watch, send a file once it has not changed for this long [default: 0.3s]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l move-sent -d 'With --watch, move each file to this directory when it has been sent' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l resend-for -d 'With --watch and --repair, send more repair of each file for this long while the link is idle, so that a shorter outage costs nothing' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l state -d 'With --watch, keep the record of sent files here [default: $STATE_DIRECTORY, or ~/.local/state/rqcast]' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l sign-key -d 'Sign with the Ed25519 key in this file; ssh-agent signs for a .pub or a key with a passphrase' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l secret -d 'Encrypt and authenticate every packet with the secret in this file' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l interface -d 'Send through this interface; repeatable [default: the route to the group]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l min-rate -d 'With --rate auto, never send to the group slower than this; a slower host that can connect leaves the group [default: 1M]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l max-rate -d 'With --rate auto, never send faster than this [default: the interface\'s speed]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l idle-rate -d 'With --hosts or --expect, the rate while no host is missing anything [default: 2% of the rate]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l ttl -d 'The routers that a packet may cross, plus one [default: 1 for multicast]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l dscp -d 'The DiffServ code point, from 0 to 63' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l mtu -d 'The largest IP packet [default: the interface\'s MTU, up to 9000; with --listen, up to 1280]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l fec -d 'The code that makes the repair data: RFC 6330, RFC 5053, or none, which only repeats the files' -r -f -a "raptorq\t''
raptor\t''
none\t''"
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l order -d 'Send a little of every block in turn, which is best under loss, or block after block, which reads the disk in order [default: interleaved; with --compat, sequential]' -r -f -a "interleaved\t''
sequential\t''"
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l memory -d 'The memory for making repair data [default: 512M]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l part-size -d 'Cut files that are larger than this into parts [default: about 6 GB]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l pcap -d 'Write the packets to this capture file, and open no socket' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l on-demand -d 'Stay for ever, and send only what hosts ask for'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l json -d 'Print one JSON event a line on standard output'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l copy-links -d 'Send what each symbolic link points to, in place of the link'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l dry-run -d 'List what would be sent, and send nothing'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l repair-only -d 'Send only repair data, so as to add to another sender of the same files'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l hidden -d 'With --watch, send names that start with a dot too'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l delete-sent -d 'With --watch, delete each file when it has been sent'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l stream -d 'Send the one PATH in order as it comes, with no temporary file, for `recv --to -`'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -l compat -d 'Send what other FLUTE software can receive: small blocks in order, Content-MD5, and each file on its own'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand send" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -s o -l out -d 'Deliver files into this directory, which is created if need be' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l timeout -d 'Exit with 3 after this long with no progress, such as 30s' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l group -d 'Listen to this multicast group or local address; repeatable [default: 239.1.1.1:4001; with --connect, none]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l connect -d 'Ask this sender for its files, by unicast; with --group, only where multicast does not arrive [default port: 4002]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l exec -d 'Run this, without a shell, for each delivered file, whose path is the last argument' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l on-complete -d 'Run this, without a shell, each time that a whole delivery is in place; the sender hears whether it succeeds' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l host-name -d 'The name that senders know this host by [default: the system\'s]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l keep -d 'With --atomic, keep this many releases, the live one included [default: 3]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l preserve -d 'Keep `all`, or a list of owner, special (setuid, setgid, sticky), hardlinks and xattrs; needs --trust' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l exclude -d 'Do without what this pattern matches, as in .gitignore; repeatable' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l exclude-from -d 'Do without what the patterns in this file match; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l to -d 'Write one file over this block device or existing file, or one stream to this FIFO or to `-`, and exit' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l name -d 'With --to, take only the file or stream of this name' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l trust -d 'Accept only what one of the public keys in this file has signed; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l secret -d 'Accept only packets that are encrypted with the secret in this file; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l interface -d 'Join on this interface; repeatable [default: all that can multicast]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l source -d 'Take packets from this sender only (source-specific multicast)' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l basis -d 'Look for older versions of large files in this file, device or directory too; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l max-size -d 'Refuse files that are larger than this [default: 16T]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l max-partial -d 'Let unfinished downloads take this much disk [default: 95% of the file system]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l pcap -d 'Extract the files from this pcap or pcapng capture, and open no socket' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l once -d 'Exit when all that is being sent is in place'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l restore -d 'Fetch again what has gone from the directory, at the start and at a reload'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l json -d 'Print one JSON event a line on standard output'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l mirror -d 'Make each tree equal to its sender\'s, and so delete what is gone; needs --trust'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l atomic -d 'Build each tree as a mirror beside the live one, and switch in one step; needs --trust'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l from-now -d 'With --to and a pipe, join a stream that has begun, and go on after a gap'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l silent -d 'Never send a packet, even to a sender that asks for reports'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l world-readable -d 'Make delivered files readable by all local users, whatever their mode at the sender'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -l read-back -d 'Read each file back from the disk before it gets its name, as --to does with a device'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand recv" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l connect -d 'The sender, which runs with --listen [default port: 4002]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l group -d 'Pass its packets on to this multicast group or host; repeatable [default: 239.1.1.1:4001]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l interface -d 'Send to the group through this interface; repeatable [default: the route to the group]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l ttl -d 'The routers that a packet may cross, plus one [default: 1 for multicast]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l dscp -d 'The DiffServ code point, from 0 to 63' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -l json -d 'Print one JSON event a line on standard output'
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand relay" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand daemon" -l config -d 'The config file' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand daemon" -l check -d 'Only check the file, and the keys, programs and paths that it names'
complete -c rqcast -n "__fish_rqcast_using_subcommand daemon" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand daemon" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand daemon" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand status" -l status-socket -d 'The daemon\'s `status-socket`, if its config sets one' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand status" -l json -d 'Print JSON'
complete -c rqcast -n "__fish_rqcast_using_subcommand status" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand status" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand status" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand pause" -l status-socket -d 'The daemon\'s `status-socket`, if its config sets one' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand pause" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand pause" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand pause" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand resume" -l status-socket -d 'The daemon\'s `status-socket`, if its config sets one' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand resume" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand resume" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand resume" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand rate" -l status-socket -d 'The daemon\'s `status-socket`, if its config sets one' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand rate" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand rate" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand rate" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand rollback" -s o -l out -d 'The directory of a receiver with --atomic, which may be running' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand rollback" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand rollback" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand rollback" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -s o -l out -d 'List what has arrived in this directory from hot folders, and what is missed' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -l state -d 'List what a sender with this --state has sent' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -l write-off -d 'Give up on a missed file, or with a record\'s identifier on all its missed files and its silence; repeatable' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -l json -d 'Print one line of JSON for each file'
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand audit" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l group -d 'Check this group; repeatable [default: 239.1.1.1:4001]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l interface -d 'Check this interface; repeatable [default: all that can multicast]' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l out -d 'Check that files can be delivered here [default: the service\'s directory, or the current one]' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l duration -d 'Listen for senders for this long' -r
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l secret -d 'Check that senders encrypt their packets with the secret in this file' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l trust -d 'Check that senders sign with one of the public keys in this file; repeatable' -r -F
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -l json -d 'Print one JSON event a line on standard output'
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand doctor" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand keygen" -l secret -d 'Write a shared secret to NAME.secret instead'
complete -c rqcast -n "__fish_rqcast_using_subcommand keygen" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand keygen" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand keygen" -s h -l help -d 'Print help'
complete -c rqcast -n "__fish_rqcast_using_subcommand demo" -s v -l verbose -d 'Say more; twice for everything. RUST_LOG overrides this'
complete -c rqcast -n "__fish_rqcast_using_subcommand demo" -s q -l quiet -d 'Show no progress, and log only warnings and errors. Results are still printed'
complete -c rqcast -n "__fish_rqcast_using_subcommand demo" -s h -l help -d 'Print help'
