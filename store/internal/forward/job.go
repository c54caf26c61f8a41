package forward

import (
	"bufio"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

const (
	// maxStreams is how many jobs a site has out with the leader. Another waits for a
	// while, and is then refused: they last as long as their clients take to read.
	maxStreams = 16

	// streamTimeout is how long the leader waits for a site to take a job's replies.
	// It then goes on with the job in silence.
	streamTimeout = 2 * time.Minute
)

// RunJob carries out a request on the leader, and passes any number of replies back. Before those it tells
// begun of the commit of its first step. Once that is made, some leader will finish the job.
type RunJob func(e *replica.Epoch, request []byte, begun func(commit uint64), reply func([]byte)) error

// Jobs takes jobs to the leader.
type Jobs struct {
	replica   *replica.Replica
	run       RunJob
	sentinels Sentinels
	streams   chan struct{} // a token for each job that is out with the leader
}

// NewJobs returns this site's Jobs, and has run serve the other sites too.
func NewJobs(r *replica.Replica, run RunJob, sentinels Sentinels) *Jobs {
	j := &Jobs{replica: r, run: run, sentinels: sentinels, streams: make(chan struct{}, maxStreams)}
	r.Group.HandleStreams(j.serve)
	return j
}

// jobReply is a job's beginning, one of its replies, or its end.
type jobReply struct {
	Begun  uint64 // the commit of the first step, which release 0.1.0 is not sent
	Data   []byte
	End    bool
	Commit uint64
	Error  Error
}

// Run has the leader carry out a request. Afterwards this site shows what it did.
func (j *Jobs) Run(request []byte, reply func([]byte)) error {
	var first uint64
	begun := func(commit uint64) { first = commit }
	here := func(e *replica.Epoch) error { return j.run(e, request, begun, reply) }
	err := AtLeader(j.replica, here, func() error { return j.send(request, begun, reply) })
	if first != 0 && errors.Is(err, replica.ErrUnconfirmed) && j.replica.Sync(first) == nil {
		return rewordedError{"the range change has begun, and will finish: do not repeat it", replica.ErrUnconfirmed}
	}
	return err
}

func (j *Jobs) send(request []byte, begun func(uint64), reply func([]byte)) error {
	select {
	case j.streams <- struct{}{}:
		defer func() { <-j.streams }()
	case <-time.After(consensus.MinRequestTimeout):
		return fmt.Errorf("this site has %d range changes under way, so nothing was done: try again, or at the leader", maxStreams)
	}
	c, err := j.replica.Group.Stream()
	if err != nil {
		return replica.ErrNoLeader
	}
	defer func() { _ = c.Close() }() // all has been read
	err = gob.NewEncoder(c).Encode(request)
	for replies := gob.NewDecoder(c); err == nil; {
		var next jobReply
		switch err = replies.Decode(&next); {
		case err != nil:
		case next.End:
			if err := j.replica.Apply(next.Commit); err != nil {
				return fmt.Errorf("%w: this site has lost the leader", replica.ErrUnconfirmed)
			}
			return j.sentinels.Decode(next.Error)
		case next.Begun != 0:
			begun(next.Begun)
		default:
			reply(next.Data)
		}
	}
	return fmt.Errorf("%w: lost the connection to the leader", replica.ErrUnconfirmed)
}

// timedWriter gives each write streamTimeout.
type timedWriter struct{ net.Conn }

func (w timedWriter) Write(p []byte) (int, error) {
	_ = w.SetWriteDeadline(time.Now().Add(streamTimeout)) // it fails only once closed, which the write reports
	return w.Conn.Write(p)
}

// serve ignores failures to send. They stick in the buffer, and the other site sees them.
func (j *Jobs) serve(c net.Conn, revision int) {
	var request []byte
	_ = c.SetReadDeadline(time.Now().Add(streamTimeout)) // as in timedWriter
	if err := gob.NewDecoder(c).Decode(&request); err != nil {
		return
	}
	buffer := bufio.NewWriterSize(timedWriter{c}, 64<<10)
	replies := gob.NewEncoder(buffer)
	err := replica.ErrNoLeader
	if e := j.replica.Leading(); e != nil {
		begun := func(commit uint64) {
			if revision > 0 {
				_ = replies.Encode(jobReply{Begun: commit})
				_ = buffer.Flush()
			}
		}
		err = j.run(e, request, begun, func(data []byte) { _ = replies.Encode(jobReply{Data: data}) })
	}
	j.replica.Announce()
	_ = replies.Encode(jobReply{End: true, Commit: j.replica.Applied(), Error: j.sentinels.Encode(err)})
	_ = buffer.Flush()
}
