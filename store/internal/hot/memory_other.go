//go:build !linux

package hot

func preferHugePages([]byte) {}
