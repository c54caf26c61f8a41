//go:build !linux

package endtoend

import "testing"

func holdSmallDisk() {}

func diskOf(t testing.TB, _ string) string {
	t.Skip("only Linux has user namespaces")
	return ""
}

func fillDisk(testing.TB, string) {}
