package protocol

import (
	"bytes"
	"encoding/binary"
	"math"
)

// A UDP message is cut into datagrams, each with a frame header of four
// big-endian 16-bit fields: request ID, sequence number, count, reserved.
const (
	frameHeaderSize = 8
	frameSize       = 1400
	framePayload    = frameSize - frameHeaderSize

	// maxFramed is the longest message that the count can describe.
	maxFramed = math.MaxUint16 * framePayload
)

// parseFrame returns the request in a datagram, which must hold all of it.
func parseFrame(datagram []byte) (id uint16, request []byte, ok bool) {
	if len(datagram) <= frameHeaderSize {
		return 0, nil, false
	}
	sequence, count := binary.BigEndian.Uint16(datagram[2:]), binary.BigEndian.Uint16(datagram[4:])
	request = datagram[frameHeaderSize:]
	return binary.BigEndian.Uint16(datagram), request, sequence == 0 && count == 1 && !isErrorReply(request)
}

// isErrorReply spots what another server answers to one of ours. Answering that
// too would let one forged datagram bounce between the two for ever.
func isErrorReply(payload []byte) bool {
	for _, start := range [...]string{"ERROR", "CLIENT_ERROR", "SERVER_ERROR", "\x81"} {
		if bytes.HasPrefix(payload, []byte(start)) {
			return true
		}
	}
	return false
}

// sendFrames cuts a message of at most maxFramed bytes into datagrams.
func sendFrames(id uint16, message []byte, buffer *[frameSize]byte, send func([]byte) error) error {
	count := (len(message) + framePayload - 1) / framePayload
	clear(buffer[:frameHeaderSize])
	binary.BigEndian.PutUint16(buffer[0:], id)
	binary.BigEndian.PutUint16(buffer[4:], uint16(count))
	for sequence := range count {
		binary.BigEndian.PutUint16(buffer[2:], uint16(sequence))
		n := copy(buffer[frameHeaderSize:], message[sequence*framePayload:])
		if err := send(buffer[:frameHeaderSize+n]); err != nil {
			return err
		}
	}
	return nil
}
