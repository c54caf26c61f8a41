// Package backup copies a store.Image to a directory or a tar, and back.
//
// A backup is a manifest, BACKUP, and a folder of files named by their content:
//
//	cairn backup 2
//	created 2026-01-05T09:30:00Z
//	store <the names of its identity>
//	items <how many>
//	<SHA-256> <size> FORMAT
//	<SHA-256> <size> pebble/000012.sst      kept as files/<16 hex digits>-000012.sst
//	end <SHA-256 of the lines above>
//
// So a new backup in the same directory shares the files that have not changed,
// and overwrites none. It replaces the manifest last, in one step, and only then
// removes what the old one alone needed. Whenever it is interrupted, the
// manifest describes a whole backup.
//
// Version 1 lacks the lines "store" and "items", and holds a directory of format 1.
//
// Nothing is reported as done until every checksum matches and the store has
// been opened and read in full.
package backup

// Progress is told of work as it is done: what kind, and how many more bytes.
type Progress func(phase string, bytes int64)

func (p Progress) in(phase string) func(int64) {
	return func(bytes int64) {
		if p != nil {
			p(phase, bytes)
		}
	}
}
