# For an image made with ../docker/Dockerfile. It meets the restricted pod security standard.
apiVersion: v1
kind: Pod
metadata:
  name: my-service
spec:
  containers:
    - name: my-service
      image: my-service-stanch
      env:
        # Below the volume's sizeLimit, past which the pod is evicted. It counts for each process.
        - {name: RUNTIME_SPILL_LIMIT, value: 18G}
      volumeMounts:
        - {name: spill, mountPath: /spill}
      resources:
        requests: {ephemeral-storage: 20Gi}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
  volumes:
    # On disk: with medium: Memory, spilling would save nothing.
    - name: spill
      emptyDir: {sizeLimit: 20Gi}
