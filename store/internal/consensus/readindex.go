package consensus

import "time"

const readIndexCall = "readIndex"

// readQuestion comes from a site that was in Term after its reads had arrived.
type readQuestion struct {
	From string
	Term uint64
}

// readIndex returns an index that no committed entry was beyond when the question came, or 0. With
// three voters, the one that asks and the leader make a majority, so no other site need be asked.
func (g *Group) readIndex(q readQuestion) uint64 {
	term, leading := g.Leading()
	if !leading || g.applied().term != term { // until then it does not know what is committed
		return 0
	}
	if q.Term != term {
		q.From = ""
	}
	index := g.run.Load().CommitIndex()
	if g.Announce(); !g.confirm(term, q.From) {
		return 0
	}
	return index
}

// CatchUp returns once this follower has applied every entry that was committed before the call. It
// makes one attempt, and fails with ErrUnknownCall if the leader is of release 0.1.0.
func (g *Group) CatchUp() error {
	index, err := Ask[readQuestion, uint64](g, readIndexCall, readQuestion{g.ID(), g.run.Load().CurrentTerm()})
	if err != nil {
		return err
	}
	if index == 0 {
		return ErrNotSent
	}
	// The index stays valid whoever leads, and asking again would only give a later one.
	for start := g.now(); ; {
		progress := g.machine.progress.next()
		if g.applied().index >= index {
			return g.Err()
		}
		if max(g.now()-start, g.Behind()) > g.Patience() || g.life.Err() != nil {
			return errBehind
		}
		select {
		case <-progress:
		case <-time.After(Tick / 5): // some entries pass the Machine by
		}
	}
}
