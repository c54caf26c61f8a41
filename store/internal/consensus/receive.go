package consensus

import (
	"io"

	"github.com/hashicorp/raft"
)

// Consumer gives Raft the messages that screen lets through.
func (t *transport) Consumer() <-chan raft.RPC { return t.messages }

func (t *transport) receive() {
	for {
		select {
		case message := <-t.NetworkTransport.Consumer():
			t.screen(message)
		case message := <-t.beats:
			t.deliver(message)
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *transport) deliver(message raft.RPC) {
	select {
	case t.messages <- message:
	case <-t.ctx.Done():
	}
}

// screen prepares a message for Raft, or answers one that Raft would mishandle.
func (t *transport) screen(message raft.RPC) {
	g, r := t.group, t.run.Load()
	switch request := message.Command.(type) {
	case *raft.AppendEntriesRequest:
		t.hear(request)
		request.Entries = joinEntries(request.Entries)
		passOverSettled(request, g.logs.settled.Load())
	case *raft.RequestVoteRequest, *raft.RequestPreVoteRequest:
		t.watchVote(&message)
	case *raft.TimeoutNowRequest:
		if r != nil {
			go func() { // it may wait for messages that come after it
				if err := g.unfitToLead(r, request.ID); err != nil {
					message.Respond(new(raft.TimeoutNowResponse), err)
				} else {
					t.deliver(message)
				}
			}()
			return
		}
	case *raft.InstallSnapshotRequest:
		if r != nil && request.LastLogIndex < max(r.CommitIndex(), g.logs.settled.Load()) {
			go func() { // this site has all of it already
				_, err := io.Copy(io.Discard, message.Reader)
				term := max(r.CurrentTerm(), request.Term)
				message.Respond(&raft.InstallSnapshotResponse{RPCHeader: g.header(), Term: term, Success: term == request.Term}, err)
			}()
			return
		}
	}
	t.deliver(message)
}
