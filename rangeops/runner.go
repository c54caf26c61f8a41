package rangeops

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store"
)

// delegator is an engine whose steps are taken elsewhere, as a store.Member's are.
type delegator interface {
	Delegate(request []byte, reply func([]byte)) error
}

// A request to a Runner is a byte that says whether to list the items, and a job's
// record. Each reply is a listedItem with its key and value, and the last a Result.
const (
	itemReply   = 1
	resultReply = 2
)

type listedItem struct {
	Flags   uint32
	Expiry  store.Time
	CAS     uint64
	KeySize uint8
}

var errBadReply = errors.New("the leader's reply to a range change is malformed")

func delegate(d delegator, j *job, visit Visitor) (result Result, err error) {
	request := append([]byte{0}, j.encode()...)
	if visit != nil {
		request[0] = 1
	}
	var malformed error
	err = d.Delegate(request, func(reply []byte) {
		var err error
		if len(reply) > 0 && reply[0] == resultReply {
			_, err = binary.Decode(reply[1:], binary.BigEndian, &result)
		} else if visit != nil {
			var more bool
			more, err = visitReply(reply, visit)
			if !more {
				visit = nil
			}
		}
		malformed = cmp.Or(malformed, err)
	})
	if errors.Is(err, store.ErrInvalid) && j.version() != changeJob { // newJob has checked it
		err = oldLeader{}
	}
	return result, cmp.Or(err, malformed)
}

// oldLeader is store.ErrNotSupported from a leader of an earlier release.
type oldLeader struct{}

func (oldLeader) Error() string {
	return "that command is not supported by the group's leader: upgrade it"
}
func (oldLeader) Unwrap() error { return store.ErrNotSupported }

func visitReply(reply []byte, visit Visitor) (more bool, err error) {
	var h listedItem
	n, err := binary.Decode(reply[min(1, len(reply)):], binary.BigEndian, &h)
	if err != nil || len(reply) < 1+n+int(h.KeySize) {
		return false, errBadReply
	}
	rest := reply[1+n:]
	return visit(rest[:h.KeySize], &store.Item{Flags: h.Flags, Expiry: h.Expiry, CAS: h.CAS, Value: rest[h.KeySize:]}), nil
}

// Runner is the store.JobRunner that carries out a group's range changes on its leader.
// A single server uses it too, to finish the changes that were interrupted or paused.
type Runner struct {
	// Logger may be nil.
	Logger hclog.Logger

	// Background, if set, runs the retries of paused changes, so that Resume and
	// Finish return without waiting for them.
	Background *sync.WaitGroup
}

// Run implements store.JobRunner.
func (r Runner) Run(ctx context.Context, engine store.Ordered, request []byte, reply func([]byte)) error {
	j, err := decodeJob(store.Job{State: request[min(1, len(request)):]})
	if err != nil {
		return store.ErrInvalid
	}
	// Append fails only for a type without a fixed size.
	var buffer []byte
	var visit Visitor
	if request[0] != 0 {
		visit = func(key []byte, it *store.Item) bool {
			buffer, _ = binary.Append(append(buffer[:0], itemReply), binary.BigEndian, &listedItem{it.Flags, it.Expiry, it.CAS, uint8(len(key))})
			buffer = append(append(buffer, key...), it.Value...)
			reply(buffer)
			return true
		}
	}
	result, err := j.run(engine, visit, store.Job{})
	buffer, _ = binary.Append(append(buffer[:0], resultReply), binary.BigEndian, result)
	reply(buffer)
	paused, ok := errors.AsType[*Paused](err)
	if !ok {
		return err
	}
	if errors.Is(paused.Err, store.ErrUnconfirmed) {
		return paused.Err // the next leader finishes it, if it has the record
	}
	err = errors.New(paused.Error()) // a copy, since paused is about to change
	go r.Finish(ctx, engine, paused)
	return err
}

// Resume finishes the changes that a crash or a lost leader interrupted, and passes
// those that cannot go on for now, as on a full disk, to Finish. It implements
// store.JobRunner.
func (r Runner) Resume(ctx context.Context, engine store.Ordered) {
	done, paused := Resume(engine)
	if done > 0 {
		r.logger().Info("finished interrupted range changes", "count", done)
	}
	for _, p := range paused {
		if r.Background != nil { // the caller is about to serve a change that is half made
			r.logger().Warn("cannot finish an interrupted range change yet", "error", p.Err.Error())
		}
		r.Finish(ctx, engine, p)
	}
}

// Finish retries a paused change until it is finished or ctx ends. The caller must
// not use p afterwards.
func (r Runner) Finish(ctx context.Context, engine store.Ordered, p *Paused) {
	finish := func() {
		if err := p.Finish(ctx, engine); err == nil {
			r.logger().Info("finished a paused range change")
		}
	}
	if r.Background != nil {
		r.Background.Go(finish)
	} else {
		finish()
	}
}

func (r Runner) logger() hclog.Logger { return cmp.Or(r.Logger, hclog.NewNullLogger()) }
