//go:build !cgo

package serve

func tuneMalloc() {}
