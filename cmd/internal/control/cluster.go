package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Order is something that a site of a group can be told to do.
type Order string

// The orders.
const (
	Status   Order = "status"
	Remove   Order = "remove"
	Transfer Order = "transfer"
	Promote  Order = "promote"
	Demote   Order = "demote"
	Seize    Order = "seize"

	verify Order = "verify"
)

const (
	clusterPath    = "/cluster/"
	statusPatience = 2 * time.Second
)

// GroupStatus is how a group stands.
type GroupStatus struct {
	store.GroupStatus

	// RangeChanges describes those that have begun and not finished.
	RangeChanges []string `json:"unfinished_range_changes,omitempty"`

	// Unsure is set if the site could not catch up, so that there may be others.
	Unsure bool `json:"range_changes_unknown,omitempty"`
}

// Command gives an order about a site, which may be empty, to the server of a data
// directory. It returns how the group then stands.
func Command(ctx context.Context, dataDir string, order Order, site string) (GroupStatus, error) {
	return command[GroupStatus](ctx, dataDir, order, site)
}

// Verify has the group of a data directory's server compare its sites' items.
func Verify(ctx context.Context, dataDir string) (store.Verification, error) {
	return command[store.Verification](ctx, dataDir, verify, "")
}

func command[Result GroupStatus | store.Verification](ctx context.Context, dataDir string, order Order, site string) (result Result, err error) {
	body, err := post(ctx, dataDir, clusterPath+string(order)+"?site="+url.QueryEscape(site))
	if errors.Is(err, errNoServer) {
		return result, fmt.Errorf("no server is serving the data directory %q: none is running, or it is still starting or joining", dataDir)
	}
	if err != nil {
		return result, err
	}
	err = json.NewDecoder(body).Decode(&result)
	return result, errors.Join(err, body.Close())
}

// catchUp reports whether the site's own data shows every range change that has begun.
func (s *Server) catchUp() bool {
	if s.member.Status().Leader == "" {
		return false
	}
	caughtUp := make(chan error, 1)
	go func() { caughtUp <- s.member.CatchUp() }()
	select {
	case err := <-caughtUp:
		return err == nil
	case <-time.After(statusPatience):
		return false
	}
}

func (s *Server) cluster(w http.ResponseWriter, r *http.Request) (err error) {
	if s.member == nil {
		return errors.New("it is a single server, started without -R")
	}
	unsure := false
	switch site, order := r.FormValue("site"), Order(r.PathValue("order")); order {
	case Status:
		unsure = !s.catchUp()
	case Remove:
		err = s.member.Remove(r.Context(), site)
	case Transfer:
		err = s.member.Transfer(r.Context(), site)
	case Promote:
		err = s.member.Promote(r.Context(), site)
	case Demote:
		err = s.member.Demote(r.Context(), site)
	case Seize:
		err = s.member.Seize(r.Context())
	case verify:
		result, err := s.member.Verify(r.Context())
		if err != nil {
			return err
		}
		return json.NewEncoder(w).Encode(result)
	default:
		err = fmt.Errorf("it does not know the order %q", order)
	}
	if err != nil {
		return err
	}
	status := GroupStatus{GroupStatus: s.member.Status(), Unsure: unsure}
	jobs, err := s.db.Jobs()
	if err != nil {
		return err
	}
	for _, job := range jobs {
		status.RangeChanges = append(status.RangeChanges, rangeops.Describe(job))
	}
	return json.NewEncoder(w).Encode(status)
}
