//go:build !linux

package serve

func allowCoreDumps() error { return nil }
