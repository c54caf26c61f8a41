//go:build !linux

package store

func yieldThread() {}
