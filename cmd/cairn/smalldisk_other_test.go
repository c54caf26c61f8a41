//go:build !linux

package main

func holdSmallDisk() {}
