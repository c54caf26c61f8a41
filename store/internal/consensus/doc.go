// Package consensus keeps a [Machine] the same on every site of a group, with
// hashicorp/raft. It gives Raft a log, snapshots and a network, and adds what
// Raft leaves to its user: joining, reads, handing over, and calls to the leader.
//
// A site is known by a random ID as well as by its address, and a group by
// another. Both are checked on every connection. So a site that has lost its
// disk cannot vote as the one that it was, and two groups never mix.
//
// # Faults of the library
//
// Version 1.7 has these faults, some of which its tracker has as open reports. Check
// each against any other version before using that.
//
//   - It handles heartbeats beside its main thread, where one can change the term while
//     the leader stores an entry, so that logs diverge (hashicorp/raft#695). Its handler
//     is never called: see transport.heartbeat.
//   - A transfer of leadership can leave the leader refusing every write for good
//     (hashicorp/raft#696). It is never asked for one: see Group.transfer.
//   - A follower keeps a deposed leader's entries beneath a snapshot, and is then sent that
//     snapshot for ever (hashicorp/raft#697). See logStore.setSnapshot and skipSnapshotEntries.
//   - It saves a vote in two writes. After a crash between them, it grants the vote to the
//     previous candidate without comparing logs (hashicorp/raft#661). See logStore.Set.
//   - A follower commits entries beyond those that the request has shown to match. See
//     skipSnapshotEntries.
//   - A deposed leader goes on reading its log for followers while its successor rewrites
//     that log. See transport.AppendEntries.
//   - A deposed leader sends heartbeats until it has saved the new term, which keeps the others
//     from voting. See transport.sendHeartbeat.
//   - It installs a snapshot that arrives late, and so takes its membership back in time.
//     See transport.screen and sink.Close.
//   - It starts an election for a TimeoutNow from any site, in any term. See transport.screen.
//   - VerifyLeader counts replicas, and heartbeats that were sent before the call, and its
//     own lease counts answers that refuse. Neither decides a read: see lease.go.
//
// # Where this package departs from the library's contracts
//
//   - The transport answers some heartbeats itself. It does so only for the term and the
//     leader that Raft has at that moment, so the answer is the one that Raft would give.
//   - The transport sends AppendEntries of its own, with no entries, in a term that this
//     site has won. Raft allows a leader any number of those, at any time.
//   - The transport sends TimeoutNow, repeats requests for votes, and ends Raft's wait for a silent
//     leader. Those decide when an election is held, and never who may win it.
//   - A vote carries the rest of the old leader's lease, in a field that Raft no longer reads.
//   - The transport changes a request that reaches into the follower's snapshot, whose
//     entries are committed and so match any leader's. It also cuts large entries into
//     chunks, which are joined before Raft sees them.
//   - On a leader, StoreLogs may return before the entries are durable. Raft is not told of
//     any follower's copy until they are, so they cannot be committed before then.
//   - A snapshot has no content, and Restore does nothing. The Machine keeps its state on
//     disk, and passes over the entries that it has. See snapshots.
//   - The log is trimmed from outside Raft, but never beyond the latest snapshot.
package consensus
