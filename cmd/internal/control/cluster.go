package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"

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
	Seize    Order = "seize"
)

const clusterPath = "/cluster/"

// Command gives an order about a site, which may be empty, to the server of a data
// directory. It returns how the group then stands.
func Command(ctx context.Context, dataDir string, order Order, site string) (status store.GroupStatus, err error) {
	body, err := post(ctx, dataDir, clusterPath+string(order)+"?site="+url.QueryEscape(site))
	if errors.Is(err, errNoServer) {
		return status, fmt.Errorf("no server is serving the data directory %q: none is running, or it is still starting or joining", dataDir)
	}
	if err != nil {
		return status, err
	}
	err = json.NewDecoder(body).Decode(&status)
	return status, errors.Join(err, body.Close())
}

func (s *Server) cluster(w http.ResponseWriter, r *http.Request) (err error) {
	if s.member == nil {
		return errors.New("it is a single server, started without -R")
	}
	switch site, order := r.FormValue("site"), Order(r.PathValue("order")); order {
	case Status:
	case Remove:
		err = s.member.Remove(r.Context(), site)
	case Transfer:
		err = s.member.Transfer(r.Context(), site)
	case Promote:
		err = s.member.Promote(r.Context(), site)
	case Seize:
		err = s.member.Seize(r.Context())
	default:
		err = fmt.Errorf("it does not know the order %q", order)
	}
	if err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(s.member.Status())
}
