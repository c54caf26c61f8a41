// Package archive keeps a copy of a store up to date in a bucket, and makes the store again as it
// was at any moment. names.go, archive.go and object.go give the archive's bytes.
//
// Every commit of a store that archives is logged with a stamp, which names the state after it:
// a number that rises, and a run. A single server begins a run at each start. A group is one run,
// and its stamps are its commits, which are the same on every site. So two stores that have the
// same stamp have the same items.
//
// An archive holds timelines. A timeline has bases, which are whole states, and pieces, which are
// the commits from one stamp to another. Their names give their stamps and times. So the server
// reads only names, and needs no key. It goes on with a timeline if it finds that timeline's last
// stamp in its own log, with nothing missing since. Otherwise it begins another with a new base.
//
//   - No object's content changes, and each is written only once what it holds is durable at its
//     source. So an interruption, or a deposed leader's late upload, leaves the archive good.
//   - A restore follows pieces backwards from its moment to a base, stamp by stamp. So it never
//     passes over a missing piece, and never mixes two histories.
//   - A base counts as whole only once the log has reached its stamp, so that a timeline has
//     every moment of its span.
//   - Clients wait for nothing here. The log is held for the archive only within a bound.
package archive
