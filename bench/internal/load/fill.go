package load

import "context"

// Fill stores each of a spec's keys once, in random order. A fill in key order would
// leave a sorted store tidier than any application does.
func Fill(ctx context.Context, address string, s Spec) error {
	_, err := Run(ctx, filling(address, s))
	return err
}

// FillCache stores n keys, from a position in Fill's order that wraps at the end.
// The server may refuse some for lack of room.
func FillCache(ctx context.Context, address string, s Spec, from, n int) (*Result, error) {
	s = filling(address, s)
	s.from, s.count, s.mayRefuse = from, n, true
	return Run(ctx, s)
}

func filling(address string, s Spec) Spec {
	return Spec{
		Address: address, Dialect: "text", Work: Set, Shuffled: true, Conns: 4, InFlight: max(1, min(256, 256<<10/s.ItemSize())), Batch: 1,
		Keys: s.Keys, KeySize: s.KeySize, ValueSize: s.ValueSize, MixedSizes: s.MixedSizes, JSON: s.JSON, Expiry: s.Expiry,
	}
}
