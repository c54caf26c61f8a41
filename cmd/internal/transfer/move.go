package transfer

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
)

// removeMoved removes from the source the items whose keys the target keeps elsewhere.
// The target may be a proxy that has the source behind it, and does not say for which keys.
//
//   - If the target took an add, it had no item, so the key does not lead to the source.
//   - If it refused, the item that it shows is either the source's own, or one elsewhere
//     that supersedes it. The source's own has the same CAS value. Even a follower shows
//     that or a later one, since it has applied the write on which it refused the add.
//   - A client may have changed the source's own item meanwhile. So a removal names the
//     CAS value that was read, and fails if the item has changed, unless the client
//     chose that same value again with the meta flag E.
//
// Should an item elsewhere have the same value and CAS value by chance, both stay.
func (s *sender) removeMoved(ctx context.Context, stored, kept []*outgoing) error {
	gets := make([]*request, len(kept))
	for i, it := range kept {
		if gets[i] = newGet(it.key); isBinary(it.key) {
			gets[i].text = fmt.Appendf(nil, "mg %s b c\r\n", base64.StdEncoding.EncodeToString(it.key))
		}
	}
	if err := s.To.exchange(ctx, gets); err != nil {
		return err
	}
	copied := len(stored)
	for i, it := range kept {
		var cas uint64
		_, metaErr := fmt.Sscanf(gets[i].reply, "HD c%d", &cas)
		switch {
		case metaErr == nil && cas == it.version.cas, gets[i].found == it.version:
		case metaErr == nil, gets[i].reply == "END", gets[i].reply == "EN":
			stored = append(stored, it)
		default:
			return fmt.Errorf("%w for the key %.80q", s.To.answered(gets[i].reply), it.key)
		}
	}
	removals := make([]*request, len(stored))
	for i, it := range stored {
		if it.version.cas == 0 {
			return fmt.Errorf("the source gave no CAS value for the key %.80q", it.key)
		}
		removals[i] = &request{text: fmt.Appendf(nil, "md %s b C%d\r\n", base64.StdEncoding.EncodeToString(it.key), it.version.cas)}
	}
	err := s.MoveFrom.exchange(ctx, removals)
	for i, r := range removals {
		switch {
		case i < copied && r.reply == "EX":
			// Another run would take the copy for the newer of the two.
			err = errors.Join(err, fmt.Errorf("a client wrote %q on the source as it was being copied, so check its value before going on", stored[i].key))
		case r.reply == "HD", r.reply == "NF" && r.uncertain:
			s.tally.Removed++
		case r.settled() && r.reply != "NF" && r.reply != "EX":
			err = cmp.Or(err, s.MoveFrom.answered(r.reply))
		}
	}
	return err
}
