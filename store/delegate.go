package store

import (
	"bufio"
	"context"
	"encoding/gob"
	"fmt"
	"net"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

const (
	// maxStreams is how many jobs a site has out with the leader. Another waits for a
	// while, and is then refused: they last as long as their clients take to read.
	maxStreams = 16

	// streamPatience is how long the leader waits for a site to take a job's replies.
	// It then goes on with the job in silence.
	streamPatience = 2 * time.Minute
)

// JobRunner does work of several steps on a group's leader. Its engine takes steps
// only until that site stops leading, and its context then ends.
type JobRunner interface {
	// Run carries out what was given to Member.Delegate, and passes any number of
	// replies back. It must wait for the commits that they rest on.
	Run(ctx context.Context, engine Ordered, request []byte, reply func([]byte)) error

	// Resume finishes the jobs that earlier leaders left.
	Resume(ctx context.Context, engine Ordered)
}

// jobReply is one of a job's replies, or its end.
type jobReply struct {
	Data   []byte
	End    bool
	Commit Commit
	Error  sentError
}

// Delegate has the leader's JobRunner carry out a request, at most once. Afterwards
// this site shows what it did.
func (m *Member) Delegate(request []byte, reply func([]byte)) error {
	return m.atLeader(func(r *reign) error {
		return m.jobs.Run(r.ctx, &office{DB: m.db, reign: r}, request, reply)
	}, func() error {
		select {
		case m.streams <- struct{}{}:
			defer func() { <-m.streams }()
		case <-time.After(consensus.Patience):
			return fmt.Errorf("this site has %d range changes under way, so nothing was done: try again, or at the leader", maxStreams)
		}
		defer m.ledger.sent.begin()()
		c, err := m.group.Stream()
		if err != nil {
			return ErrNoLeader
		}
		defer func() { _ = c.Close() }() // all has been read
		err = gob.NewEncoder(c).Encode(request)
		for replies := gob.NewDecoder(c); err == nil; {
			var next jobReply
			if err = replies.Decode(&next); err == nil && next.End {
				if m.ledger.settle(next.Commit) != nil {
					return fmt.Errorf("%w: this site has lost the leader", ErrUnconfirmed)
				}
				return next.Error.received()
			} else if err == nil {
				reply(next.Data)
			}
		}
		return fmt.Errorf("%w: lost the connection to the leader", ErrUnconfirmed)
	})
}

// patientWriter gives each write streamPatience.
type patientWriter struct{ net.Conn }

func (w patientWriter) Write(p []byte) (int, error) {
	if err := w.SetWriteDeadline(time.Now().Add(streamPatience)); err != nil {
		return 0, err
	}
	return w.Conn.Write(p)
}

// serveJob ignores failures to send. They stick in the buffer, and the other site sees them.
func (m *Member) serveJob(c net.Conn) {
	var request []byte
	if c.SetReadDeadline(time.Now().Add(streamPatience)) != nil || gob.NewDecoder(c).Decode(&request) != nil {
		return
	}
	buffer := bufio.NewWriterSize(patientWriter{c}, 64<<10)
	replies, err := gob.NewEncoder(buffer), ErrNoLeader
	if r := m.leading(); r != nil {
		err = m.jobs.Run(r.ctx, &office{DB: m.db, reign: r}, request, func(data []byte) { _ = replies.Encode(jobReply{Data: data}) })
	}
	m.announce()
	_ = replies.Encode(jobReply{End: true, Commit: m.ledger.applied(), Error: sendError(err)})
	_ = buffer.Flush()
}
