# The service's own image needs glibc 2.35 or later, and no change. The pod meets the restricted security standard.
apiVersion: v1
kind: Pod
metadata:
  name: my-service
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 65534
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: stanch
      image: stanch # From the Dockerfile beside this file.
      imagePullPolicy: IfNotPresent
      command: [cp, /opt/libstanch.so, /opt/stanch, /stanch/]
      volumeMounts:
        - {name: stanch, mountPath: /stanch}
      securityContext: &restricted
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    - name: my-service
      image: my-service
      imagePullPolicy: IfNotPresent
      env:
        - {name: LD_PRELOAD, value: /stanch/libstanch.so}
        - {name: RUNTIME_MODE, value: hold}
        - {name: RUNTIME_SPILL_DIR, value: /stanch}
        # The only bound on the spill files: they have no names, so the kubelet counts them neither against sizeLimit nor
        # as this pod's. Stanch also leaves a fifth of the node's disk free, so that no other pod is evicted for them.
        - {name: RUNTIME_SPILL_DIR_LIMIT, value: 18G}
      volumeMounts:
        - {name: stanch, mountPath: /stanch}
      # It fails once only a restart can save the service. Stanch leaves about a twelfth of the limit for it to drain in.
      livenessProbe:
        exec: {command: [/stanch/stanch, health, "1"]}
        periodSeconds: 10
        timeoutSeconds: 15
        failureThreshold: 2
      resources:
        requests: {ephemeral-storage: 20Gi}
        limits: {memory: 512Mi}
      securityContext: *restricted
  volumes:
    # On disk: with medium: Memory, spilling would save nothing.
    - name: stanch
      emptyDir: {sizeLimit: 20Gi}
