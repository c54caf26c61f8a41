// Package wal is a write-ahead log: numbered records in a series of append-only
// segments. It does not interpret what a record holds.
//
// A segment is a file named by its number. It has a header, then records, and once the
// log has gone on to the next segment, a seal. format.go gives the bytes.
//
//   - A segment is sealed only after the next one exists durably, and that one is written
//     only after the seal is synced. So a missing segment is noticed, the last one too.
//   - Each record says how much of its segment had been synced when it was written. A bad
//     record is damage if any later one shows that it had been synced. Otherwise it is a
//     write that a crash cut short, and the log ends there. Damage to the records of the
//     very last sync looks the same, and is taken for that.
//   - A segment's file gets its full length, mostly as a hole, before its first record, and
//     its header says so. So one that has been cut short is damage too.
//   - A record's header is checked together with its offset and a random salt of its
//     segment. So neither a stored value nor what is left in a reused file passes for one.
//   - A sealed segment never changes until it is removed.
//   - After a failed write or sync nothing more is written, and every Sync fails.
//
// An fsync is much cheaper when the file has its blocks already. So a removed segment
// becomes the next one when it can, and small records are written onto zeros.
//
// Calls of Append and Rotate must not overlap. Everything else may be called at any time.
package wal
