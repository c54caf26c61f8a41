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

	// streamPatience is how long the leader waits for a site to take a job's replies.
	// It then goes on with the job in silence.
	streamPatience = 2 * time.Minute
)

// RunJob carries out a request on the leader, and passes any number of replies back. Before those it tells
// begun of the commit of its first step. Once that is made, some leader will finish the job.
type RunJob func(e *replica.Epoch, request []byte, begun func(commit uint64), reply func([]byte)) error

// errBegun is replica.ErrUnconfirmed for a job that is known to have begun.
type errBegun struct{}

func (errBegun) Error() string {
	return "the range change has begun, and will finish: do not repeat it"
}
func (errBegun) Unwrap() error { return replica.ErrUnconfirmed }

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
	err := AtLeader(j.replica, func(e *replica.Epoch) error { return j.run(e, request, begun, reply) }, func() error { return j.send(request, begun, reply) })
	if first != 0 && errors.Is(err, replica.ErrUnconfirmed) && j.replica.Sync(first) == nil {
		return errBegun{}
	}
	return err
}

func (j *Jobs) send(request []byte, begun func(uint64), reply func([]byte)) error {
	select {
	case j.streams <- struct{}{}:
		defer func() { <-j.streams }()
	case <-time.After(consensus.Patience):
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
		if err = replies.Decode(&next); err == nil && next.End {
			if j.replica.Apply(next.Commit) != nil {
				return fmt.Errorf("%w: this site has lost the leader", replica.ErrUnconfirmed)
			}
			return j.sentinels.Decode(next.Error)
		} else if err == nil && next.Begun != 0 {
			begun(next.Begun)
		} else if err == nil {
			reply(next.Data)
		}
	}
	return fmt.Errorf("%w: lost the connection to the leader", replica.ErrUnconfirmed)
}

// patientWriter gives each write streamPatience.
type patientWriter struct{ net.Conn }

func (w patientWriter) Write(p []byte) (int, error) {
	if err := w.SetWriteDeadline(time.Now().Add(streamPatience)); err != nil {
		return 0, err
	}
	return w.Conn.Write(p)
}

// serve ignores failures to send. They stick in the buffer, and the other site sees them.
func (j *Jobs) serve(c net.Conn, revision int) {
	var request []byte
	if c.SetReadDeadline(time.Now().Add(streamPatience)) != nil || gob.NewDecoder(c).Decode(&request) != nil {
		return
	}
	buffer := bufio.NewWriterSize(patientWriter{c}, 64<<10)
	replies, err := gob.NewEncoder(buffer), replica.ErrNoLeader
	if e := j.replica.Leading(); e != nil {
		begun := func(commit uint64) {
			if revision > 0 && replies.Encode(jobReply{Begun: commit}) == nil {
				_ = buffer.Flush()
			}
		}
		err = j.run(e, request, begun, func(data []byte) { _ = replies.Encode(jobReply{Data: data}) })
	}
	j.replica.Announce()
	_ = replies.Encode(jobReply{End: true, Commit: j.replica.Applied(), Error: j.sentinels.Encode(err)})
	_ = buffer.Flush()
}
