package hot

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// allocate returns size bytes of memory, within a mapping that the caller must
// unmap. A hit is two reads at random places, and with small pages most of their
// cost is in finding the page.
func allocate(size int) (mapping, memory []byte, err error) {
	mapping, err = unix.Mmap(-1, 0, size+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil, nil, err
	}
	skip := -uintptr(unsafe.Pointer(&mapping[0])) % hugePage
	memory = mapping[skip:][:size]
	preferHugePages(memory)
	return mapping, memory, nil
}
