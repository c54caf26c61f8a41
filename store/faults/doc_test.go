// Package faults_test puts a whole store, or a whole group, through power cuts, failed syncs, I/O
// errors, disks that hang, jumps of the clock and damaged files. make test runs the short form of
// these tests, and make torture the long one.
package faults_test
